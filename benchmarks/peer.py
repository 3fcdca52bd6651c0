"""CGRateS v0.10 as the peer: one cgr-engine with the same deck, on the same store or in its own memory.

Where it has a choice, it gets the faster one: all services in one process, prefixes grouped by price and held
in its cache, a roomy garbage collector, and JSON-RPC pipelined on lasting connections. Its CDRs and its
sessions stay in its memory, where rater's go to disk.
"""

import asyncio
import json
import os
import subprocess
import time
from collections import Counter, defaultdict
from contextlib import asynccontextmanager
from itertools import count, cycle

import msgspec

from benchmarks.deck import decimal_text
from benchmarks.processes import cpu_seconds
from benchmarks.rig import ALWAYS, CREDIT, durable_store
from rater.units.times import SECOND_US, format_time
from tests.support.namespace import is_loopback_only
from tests.support.programs import free_port
from tests.support.waiting import eventually

TENANT = "cgrates.org"
IN_MEMORY = "in memory"  # its *internal data_db, in place of a store with some durability
AT_ONCE = 10  # as many as its pool has connections to Redis
SLICE_SECONDS = 300
_CONNECTIONS = 4
_NANOS = 10**9
_YEAR_START_US = 1_767_225_600 * SECOND_US


class _Reply(msgspec.Struct):
    id: int
    result: msgspec.Raw
    error: str | None


_encode = msgspec.json.Encoder().encode
_decode_lines = msgspec.json.Decoder(_Reply).decode_lines


class PeerError(Exception):
    pass


class Rpc(asyncio.Protocol):
    """What is asked in one turn of the event loop goes out in one write."""

    def __init__(self):
        self.transport = None
        self._ids = count()
        self._waiting = {}
        self._unsent = []
        self._unread = b""
        self._loop = asyncio.get_running_loop()

    def connection_made(self, transport):
        self.transport = transport

    def call(self, method, argument):
        if not self._unsent:
            self._loop.call_soon(self._flush)
        number = next(self._ids)
        self._unsent.append(_encode({"method": method, "params": [argument], "id": number}))
        self._waiting[number] = reply = self._loop.create_future()
        return reply

    def data_received(self, data):
        lines, _, self._unread = (self._unread + data).rpartition(b"\n")
        for reply in _decode_lines(lines):
            if reply.error:
                self._waiting.pop(reply.id).set_exception(PeerError(reply.error))
            else:
                self._waiting.pop(reply.id).set_result(reply.result)

    def connection_lost(self, error):
        for reply in self._waiting.values():
            if not reply.done():
                reply.set_exception(PeerError("cgr-engine closed the connection"))

    def _flush(self):
        self.transport.write(b"".join(self._unsent))
        self._unsent.clear()


class Peer:
    def __init__(self, process, store, links, http_port):
        self.process = process
        self.store = store
        self.profile_url = f"http://127.0.0.1:{http_port}/pprof/profile"
        self.owed_micros = Counter()
        self.cdrs = 0
        self._links = cycle(links)
        self._serials = count()

    def call(self, method, argument):
        return next(self._links).call(method, argument)

    def cpu_seconds(self):
        return Counter(
            engine=cpu_seconds(self.process.pid),
            store=cpu_seconds(self.store.process.pid),
            generator=time.process_time(),
        )

    def event(self, planned):
        serial = next(self._serials)
        return {
            "OriginID": f"call{serial}",
            "ToR": "*voice",
            "RequestType": "*prepaid",
            "Account": planned.account,
            "Destination": planned.number[1:],
            "AnswerTime": format_time(_YEAR_START_US + serial * 61 * SECOND_US),
            "Usage": f"{SLICE_SECONDS}s",
        }

    async def authorise(self, event):
        """Says how long the call may last. It reserves nothing, and so writes nothing."""
        await self._ask_for_slice("SessionSv1.AuthorizeEvent", "GetMaxUsage", event)

    async def initiate(self, event):
        await self._ask_for_slice("SessionSv1.InitiateSession", "InitSession", event)

    async def terminate(self, event, planned, with_cdr=True):
        request = {"Tenant": TENANT, "ID": event["OriginID"], "Event": event}
        event["Usage"] = f"{planned.seconds}s"
        await self.call("SessionSv1.TerminateSession", request | {"TerminateSession": True})
        self.owed_micros[planned.account] += planned.micros(planned.seconds)
        if with_cdr:
            await self.call("SessionSv1.ProcessCDR", request)
            self.cdrs += 1

    async def whole_call(self, planned):
        event = self.event(planned)
        await self.initiate(event)
        await self.terminate(event, planned)

    async def check(self):
        for name, owed in self.owed_micros.items():
            reply = await self.call("APIerSv2.GetAccount", {"Tenant": TENANT, "Account": name})
            balance = sum(part["Value"] for part in msgspec.json.decode(reply)["BalanceMap"]["*monetary"])
            if round((CREDIT - balance) * 1e6) != owed:  # its money is floating point
                raise SystemExit(f"CGRateS left {name} with {balance}, after calls worth {owed} millionths")
        if self.cdrs and (stored := int(bytes(await self.call("CDRsV1.GetCDRsCount", {})))) != self.cdrs:
            raise SystemExit(f"CGRateS has {stored} CDRs of {self.cdrs} calls")

    async def _ask_for_slice(self, method, flag, event):
        reply = await self.call(
            method, {flag: True, "Tenant": TENANT, "ID": event["OriginID"], "Event": event}
        )
        if msgspec.json.decode(reply)["MaxUsage"] != SLICE_SECONDS * _NANOS:
            raise SystemExit(f"CGRateS did not grant a whole slice: {bytes(reply)}")


async def side_by_side(action, items, at_once=AT_ONCE):
    waiting = iter(items)

    async def work():
        for item in waiting:
            await action(item)

    await asyncio.gather(*(work() for _ in range(at_once)))


def _settings(store, rpc_port, http_port, in_memory):
    inside = ["*internal"]
    on_redis = {"db_type": "*redis", "db_host": "127.0.0.1", "db_port": store.port, "db_name": "0"}
    return {
        "general": {
            "logger": "*stdout",
            "log_level": 3,
            "rounding_decimals": 6,
            "default_timezone": "UTC",
            "reply_timeout": "60s",
        },
        "listen": {
            "rpc_json": f"127.0.0.1:{rpc_port}",
            "rpc_gob": f"127.0.0.1:{free_port()}",
            "http": f"127.0.0.1:{http_port}",
        },
        "data_db": {"db_type": "*internal"} if in_memory else on_redis,
        # With no index named, it would index every CDR by two dozen keys.
        "stor_db": {"db_type": "*internal", "string_indexed_fields": ["RunID"]},
        "rals": {"enabled": True},
        "cdrs": {"enabled": True},
        "chargers": {"enabled": True, "string_indexed_fields": []},
        "apiers": {"enabled": True},
        "sessions": {
            "enabled": True,
            "listen_bijson": "",
            "chargers_conns": inside,
            "rals_conns": inside,
            "cdrs_conns": inside,
        },
    }


def _write_tariff(folder, deck):
    by_price = defaultdict(list)
    for prefix, micros in deck.prices.items():
        by_price[micros].append(prefix)
    tables = {
        "Destinations": [f"D{micros},{prefix}" for micros, some in by_price.items() for prefix in some],
        "Rates": [f"R{micros},0,{decimal_text(micros)},60s,60s,0s" for micros in by_price],
        "DestinationRates": [f"DECK,D{micros},R{micros},*middle,6,0," for micros in by_price],
        "RatingPlans": ["PLAN,DECK,*any,10"],
        "RatingProfiles": [f"{TENANT},call,*any,2020-01-01T00:00:00Z,PLAN,"],
        "Chargers": [f"{TENANT},DEFAULT,,,*default,*none,0"],
    }
    folder.mkdir()
    for name, rows in tables.items():
        (folder / f"{name}.csv").write_text("\n".join(rows) + "\n")


async def _connect(process, port, log):
    async def attempt():
        if process.poll() is not None:
            raise SystemExit(f"cgr-engine ended:\n{log.read_text()[-2000:]}")
        try:
            _, link = await asyncio.get_running_loop().create_connection(Rpc, "127.0.0.1", port)
        except OSError:
            return None
        try:
            for service in ("APIerSv1", "APIerSv2", "SessionSv1", "CDRsV1", "ChargerSv1", "Responder"):
                await link.call(f"{service}.Ping", {})
        except PeerError:
            link.transport.close()
            return None
        return link

    return await eventually(attempt, "cgr-engine to start", timeout=120)


async def _load(peer, tariff, accounts):
    peer.store.ask("CONFIG", "SET", "appendfsync", "no")  # it writes the prefixes one by one
    await peer.call("APIerSv1.LoadTariffPlanFromFolder", {"FolderPath": str(tariff), "Caching": "*load"})
    credit = {"Tenant": TENANT, "BalanceType": "*monetary", "Value": CREDIT, "Balance": {"ID": "*default"}}
    await side_by_side(lambda name: peer.call("APIerSv1.SetBalance", credit | {"Account": name}), accounts)


@asynccontextmanager
async def running_peer(bench, accounts, fsync=ALWAYS):
    """Checks its balances and its count of CDRs when the block ends."""
    if not is_loopback_only():
        raise SystemExit("the peer runs only in a network namespace with nothing but loopback")
    folder, rpc_port, http_port = bench.new_folder(), free_port(), free_port()
    _write_tariff(folder / "tariff", bench.deck)
    (folder / "settings").mkdir()
    command = [bench.cgr_engine, "-config_path", folder / "settings", "-httprof_path", "/pprof"]
    with durable_store(folder) as store, (folder / "log").open("w") as log:
        settings = _settings(store, rpc_port, http_port, fsync == IN_MEMORY)
        (folder / "settings" / "cgrates.json").write_text(json.dumps(settings))
        process = subprocess.Popen(
            command, cwd=folder, stdout=log, stderr=log, env={"GOGC": "400", **os.environ}
        )
        try:
            links = [await _connect(process, rpc_port, folder / "log") for _ in range(_CONNECTIONS)]
            peer = Peer(process, store, links, http_port)
            await _load(peer, folder / "tariff", accounts)
            if fsync != IN_MEMORY:
                store.ask("CONFIG", "SET", "appendfsync", fsync)
            yield peer
            await peer.check()
        finally:
            process.kill()
            process.wait()
