"""A daemon under load: its store, its accounts and its switch, and the checks that follow every load."""

import asyncio
import csv
import time
from collections import Counter
from contextlib import asynccontextmanager
from decimal import Decimal

from benchmarks.processes import children_cpu_seconds, cpu_seconds, own_cpu_seconds
from benchmarks.traffic import Traffic
from rater.ledger.embedded import server_program
from tests.support.redis_servers import RedisServer
from tests.support.sites import Site

CREDIT = 500_000
ALWAYS, EVERYSEC = "always", "everysec"  # when the store syncs its log


def durable_store(folder):
    """The embedded store's program and durability, on TCP, since the peer cannot use a Unix socket."""
    return RedisServer(server_program(), folder / "store")


class Rig:
    def __init__(self, site, store, traffic):
        self.site = site
        self.store = store
        self.traffic = traffic

    def cpu_seconds(self):
        daemon = self.site.process.pid
        return Counter(
            daemon=own_cpu_seconds(daemon),
            exporter=children_cpu_seconds(daemon),
            store=cpu_seconds(self.store.process.pid),
            generator=time.process_time(),
        )

    async def settled(self):
        deadline = time.monotonic() + 120
        while (done := (await self.site.metrics())["rater_calls_total"]) < self.traffic.ended:
            if time.monotonic() > deadline:
                raise SystemExit(f"{done:.0f} of {self.traffic.ended} calls were rated\n{self.site.log()}")
            await asyncio.sleep(0.05)

    async def exported(self):
        await self.settled()
        deadline = time.monotonic() + 300
        while (await self.site.metrics())["rater_export_lag_seconds"]:
            if time.monotonic() > deadline:
                raise SystemExit(f"the export does not catch up\n{self.site.log()}")
            await asyncio.sleep(0.2)

    async def check(self):
        """With the daemon stopped: its CDR files, the balances and the audit against our own sums."""
        if self.site.process.wait():
            raise SystemExit(f"the daemon failed:\n{self.site.log()}")
        filed_micros, cdrs = Counter(), 0
        for path in (self.site.folder / "state" / "cdrs").rglob("*.csv"):
            with path.open(newline="") as file:
                for row in csv.DictReader(file):
                    filed_micros[row["account"]] += Decimal(row["amount"]) * 1_000_000
                    cdrs += 1
        if cdrs != self.traffic.ended:
            raise SystemExit(f"{self.traffic.ended} calls gave {cdrs} exported CDRs")
        for name, wallet in (await self.site.wallets()).items():
            owed = self.traffic.owed_micros[name]
            if (
                filed_micros[name] != owed
                or wallet.balance_nanos != CREDIT * 10**9 - owed * 1000
                or wallet.reservations
            ):
                raise SystemExit(
                    f"{name} owes {owed} millionths, its CDRs have {filed_micros[name]}, and its balance is "
                    f"{wallet.balance_nanos} billionths with {len(wallet.reservations)} reservations"
                )
        if faults := (await self.site.audit())["faults"]:
            raise SystemExit(f"the audit found {len(faults)} faults, such as: {faults[0]}")


@asynccontextmanager
async def running_rig(bench, accounts, plan=None, traffic=None, fsync=ALWAYS, **tables):
    """Checks everything when the block ends. The daemon is stopped then, if the block has not done so."""
    folder, traffic = bench.new_folder(), traffic or Traffic()
    await traffic.start()
    with (
        durable_store(folder) as store,
        Site(folder, traffic, store={"url": f"redis://{store.address}"}, **tables) as site,
    ):
        await site.add_accounts(accounts, plan or bench.plan, str(CREDIT))
        store.ask("CONFIG", "SET", "appendfsync", fsync)
        await site.start(bench.launcher)
        rig = Rig(site, store, traffic)
        yield rig
        if site.process.poll() is None:
            await rig.settled()
            await site.ask_to_stop()
        await rig.check()
    await traffic.stop()
