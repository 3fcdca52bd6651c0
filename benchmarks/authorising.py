"""How long the dialplan waits for its answer."""

import asyncio
import random
import socket
import time
from contextlib import ExitStack

from benchmarks.deck import account_names
from benchmarks.peer import running_peer, side_by_side
from benchmarks.rig import running_rig
from tests.support.programs import free_port

PER_SECOND = 500
ACCOUNTS = 1000
_STAGE_SECONDS = 0.2  # that a call rings, and then lasts
# As Asterisk sends it.
_REQUEST = (
    "agi_network: yes\nagi_network_script: authorise\nagi_request: agi://127.0.0.1:4573/authorise\n"
    "agi_channel: PJSIP/1001-{origin}\nagi_language: en\nagi_type: PJSIP\nagi_uniqueid: {origin}\n"
    "agi_version: 20.6.0\nagi_callerid: 1001\nagi_calleridname: unknown\nagi_callingpres: 0\n"
    "agi_callingani2: 0\nagi_callington: 0\nagi_callingtns: 0\nagi_dnid: {number}\nagi_rdnis: unknown\n"
    "agi_context: rater-ask\nagi_extension: s\nagi_priority: 10\nagi_enhanced: 0.0\n"
    "agi_accountcode: {account}\nagi_threadid: 140218923595456\nagi_arg_1: {number}\nagi_arg_2: trunk\n"
    "agi_arg_3: \n\n"
)


async def p99_ms(bench, label, ask, planned):
    """Calls come at random, and whether or not earlier ones are answered. `ask` gives the seconds waited."""
    chance, due, waits = random.Random(4), time.perf_counter(), []

    async def note(call):
        waits.append(await ask(call))

    async with asyncio.TaskGroup() as group:
        for call in planned:
            due += chance.expovariate(PER_SECOND)
            await asyncio.sleep(max(0, due - time.perf_counter()))
            group.create_task(note(call))
    waits.sort()
    median, p99, most = (waits[int(share * (len(waits) - 1))] * 1000 for share in (0.5, 0.99, 1))
    bench.say(label, f"median {median:.2f} ms, p99 {p99:.2f} ms, longest {most:.1f} ms")
    return p99


def _connect(port):
    link = socket.socket()
    link.connect(("127.0.0.1", port))  # on loopback this does not wait
    link.setblocking(False)
    return link


async def _exchange(link, request):
    link.send(request)
    return await asyncio.get_running_loop().sock_recv(link, 1000)


async def _bare_write(bench, port, planned):
    with ExitStack() as links:
        idle = []

        async def write(call):
            link = idle.pop() if idle else links.enter_context(_connect(port))
            began = time.perf_counter()
            if await _exchange(link, f"SET bare:{call.account} {call.number}\r\n".encode()) != b"+OK\r\n":
                raise SystemExit("the store refused a write")
            idle.append(link)
            return time.perf_counter() - began

        return await p99_ms(bench, "A bare SET", write, planned)


async def _with_rater(bench, accounts, loads):
    port = free_port()

    async def authorise(call, origin):
        """The connection is new for each call, and its making is part of the wait."""
        request = _REQUEST.format(origin=origin, number=call.number, account=call.account).encode()
        began = time.perf_counter()
        with _connect(port) as link:
            verdict = await _exchange(link, request)
            waited = time.perf_counter() - began
            link.send(b"200 result=0\n")
        if b"RATER_VERDICT=allowed" not in verdict or b"RATER_GRANT_SECONDS=300" not in verdict:
            raise SystemExit(f"after {waited:.2f} s, a call that had credit got {verdict!r}")
        return waited

    async def then_abandon(call):
        origin = rig.traffic.new_origin()
        waited = await authorise(call, origin)
        await asyncio.sleep(_STAGE_SECONDS)
        rig.traffic.abandon(origin)
        return waited

    async def then_call(call):
        origin = rig.traffic.new_origin()
        waited = await authorise(call, origin)
        live = rig.traffic.begin(call, origin)
        for stage in (rig.traffic.pick_up, rig.traffic.finish):
            await asyncio.sleep(_STAGE_SECONDS)
            stage(*live)
        return waited

    # A slow answer is to show as a long wait, not as a refusal.
    tables = {
        "switch": {"authorise_listen": f"127.0.0.1:{port}"},
        "charging": {"authorise_deadline_seconds": 2.5},
    }
    async with running_rig(bench, accounts, **tables) as rig:
        await rig.traffic.run(loads[0])
        await rig.exported()
        bare = await _bare_write(bench, rig.store.port, loads[1])
        cpu, before = rig.cpu_seconds(), await rig.site.metrics()
        alone = await p99_ms(bench, "rater, reserving", then_abandon, loads[1])
        bench.say_cpu(rig.cpu_seconds() - cpu, len(loads[1]))
        spent = await rig.site.metrics() - before
        deciding_ms, commit_ms = (
            spent[f"rater_{name}_seconds_sum"] / spent[f"rater_{name}_seconds_count"] * 1000
            for name in ("authorise", "store")
        )
        bench.say(
            "  by its own metrics, on average", f"{deciding_ms:.2f} ms to decide, {commit_ms:.2f} ms a commit"
        )
        await p99_ms(bench, "rater, with the calls then made and exported", then_call, loads[2])
    return bare, alone


async def _with_peer(bench, accounts, loads):
    async def timed(step, event):
        began = time.perf_counter()
        await step(event)
        return time.perf_counter() - began

    async def then_abandon(call):
        event = peer.event(call)
        waited = await timed(peer.initiate, event)
        await asyncio.sleep(_STAGE_SECONDS)
        await peer.terminate(event, call._replace(seconds=0), with_cdr=False)
        return waited

    async def then_call(call):
        event = peer.event(call)
        waited = await timed(peer.initiate, event)
        await asyncio.sleep(2 * _STAGE_SECONDS)
        await peer.terminate(event, call)
        return waited

    async with running_peer(bench, accounts) as peer:
        await side_by_side(peer.whole_call, loads[0])
        asking = await p99_ms(
            bench, "CGRateS, asked only", lambda call: timed(peer.authorise, peer.event(call)), loads[3]
        )
        reserving = await p99_ms(bench, "CGRateS, reserving", then_abandon, loads[1])
        await p99_ms(bench, "CGRateS, with the calls then made", then_call, loads[2])
    return asking, reserving


async def authorise(bench):
    """Authorisation over FastAGI at 500 calls a second."""
    accounts, count = account_names(ACCOUNTS), PER_SECOND * bench.size(20, 3)
    sizes = (5 * ACCOUNTS, count, count, count)  # the first is to warm up
    loads = [bench.deck.calls(size, accounts, seed) for seed, size in enumerate(sizes)]
    bare, ours = await _with_rater(bench, accounts, loads)
    asking, reserving = await _with_peer(bench, accounts, loads) if bench.cgr_engine else (None, None)
    bench.judge("Authorising p99, to a bare write's", ours / bare, at_most=3)
    bench.judge("  to CGRateS's InitiateSession (reserves)", reserving and ours / reserving, below=1)
    bench.judge("  to its AuthorizeEvent (writes nothing)", asking and ours / asking, below=1)
