"""How long the dialplan waits for its answer."""

import asyncio
import random
import socket
import time
from collections import defaultdict
from contextlib import AsyncExitStack
from functools import partial

from benchmarks.deck import account_names
from benchmarks.peer import running_peer, side_by_side
from benchmarks.rig import ALWAYS, EVERYSEC, running_rig
from tests.support.programs import free_port

PER_SECOND = 500
ACCOUNTS = 1000
BARE = "A bare SET"
OURS = "rater, reserving and then releasing"
RESERVING = "CGRateS, reserving and then releasing"
ASKING = "CGRateS, only asked"
OURS_MADE = "rater, with the calls made and exported"
PEERS_MADE = "CGRateS, with the calls made"
_STAGE_SECONDS = 0.2  # that a call rings, and then lasts
# As Asterisk sends it.
_REQUEST = (
    "agi_network: yes\nagi_network_script: authorise\nagi_request: agi://127.0.0.1:4573/authorise\n"
    "agi_channel: PJSIP/1001-{origin}\nagi_language: en\nagi_type: PJSIP\nagi_uniqueid: {origin}\n"
    "agi_version: 20.6.0\nagi_callerid: 1001\nagi_calleridname: unknown\nagi_callingpres: 0\n"
    "agi_callingani2: 0\nagi_callington: 0\nagi_callingtns: 0\nagi_dnid: {number}\nagi_rdnis: unknown\n"
    "agi_context: rater-ask\nagi_extension: s\nagi_priority: 10\nagi_enhanced: 0.0\n"
    "agi_accountcode: {account}\nagi_threadid: 140218923595456\nagi_arg_1: {number}\nagi_arg_2: trunk\n"
    "agi_arg_3: \nagi_arg_4: \nagi_arg_5: \n\n"
)


async def paced(ask, planned):
    """Calls come at random, and whether or not earlier ones are answered. `ask` gives the seconds waited."""
    chance, due, asked = random.Random(planned[0].number), time.perf_counter(), []
    for call in planned:
        due += chance.expovariate(PER_SECOND)
        await asyncio.sleep(max(0, due - time.perf_counter()))
        asked.append(asyncio.create_task(ask(call)))
    return await asyncio.gather(*asked)


def _connect(port):
    link = socket.socket()
    link.connect(("127.0.0.1", port))  # on loopback this does not wait
    link.setblocking(False)
    return link


async def _exchange(link, request):
    link.send(request)
    return await asyncio.get_running_loop().sock_recv(link, 1000)


def _bare_writer(port, stack):
    idle = []

    async def write(call):
        link = idle.pop() if idle else stack.enter_context(_connect(port))
        began = time.perf_counter()
        if await _exchange(link, f"SET bare:{call.account} {call.number}\r\n".encode()) != b"+OK\r\n":
            raise SystemExit("the store refused a write")
        idle.append(link)
        return time.perf_counter() - began

    return write


async def ask_rater(traffic, port, goes_on, call):
    """The connection is new for each call, and its making is part of the wait."""
    origin = traffic.new_origin()
    request = _REQUEST.format(origin=origin, number=call.number, account=call.account).encode()
    began = time.perf_counter()
    with _connect(port) as link:
        verdict = await _exchange(link, request)
        waited = time.perf_counter() - began
        link.send(b"200 result=0\n")
    if b"RATER_VERDICT=allowed" not in verdict or b"RATER_GRANT_SECONDS=300" not in verdict:
        raise SystemExit(f"after {waited:.2f} s, a call that had credit got {verdict!r}")
    if goes_on:
        live = traffic.begin(call, origin)
        for stage in (traffic.pick_up, traffic.finish):
            await asyncio.sleep(_STAGE_SECONDS)
            stage(*live)
    else:
        await asyncio.sleep(_STAGE_SECONDS)
        traffic.abandon(origin)
    return waited


async def _initiate_with_peer(peer, goes_on, call):
    event, began = peer.event(call), time.perf_counter()
    await peer.initiate(event)
    waited = time.perf_counter() - began
    await asyncio.sleep(_STAGE_SECONDS * (1 + goes_on))
    await peer.terminate(event, call if goes_on else call._replace(seconds=0), with_cdr=goes_on)
    return waited


async def _only_ask_peer(peer, call):
    event, began = peer.event(call), time.perf_counter()
    await peer.authorise(event)
    return time.perf_counter() - began


def _p99(bench, label, waits):
    waits = sorted(waits)
    median, p99, most = (waits[int(share * (len(waits) - 1))] * 1000 for share in (0.5, 0.99, 1))
    bench.say(label, f"median {median:.2f} ms, p99 {p99:.2f} ms, longest {most:.1f} ms")
    return p99


async def _in_turns(bench, rig, askers, accounts, turns, seconds):
    """They take turns, so that the disk's slow moments fall on all alike. Gives the p99 of each."""
    waits = defaultdict(list)
    planned = iter(bench.deck.calls(PER_SECOND * seconds * turns * len(askers), accounts, seed=4))
    for label, ask in [*askers.items()] * turns:
        await rig.exported()
        waits[label] += await paced(ask, [next(planned) for _ in range(PER_SECOND * seconds)])
    return {label: _p99(bench, label, waits[label]) for label in askers}


async def _at(bench, fsync):
    accounts, port = account_names(ACCOUNTS), free_port()
    warm_up = bench.deck.calls(5 * ACCOUNTS, accounts)
    # A slow answer is to show as a long wait, not as a refusal.
    patient = {"authorise_deadline_seconds": 2.5}
    listening = {"authorise_listen": f"127.0.0.1:{port}"}
    bench.say(f"appendfsync {fsync}", "")
    async with AsyncExitStack() as stack:
        peer = bench.cgr_engine and await stack.enter_async_context(running_peer(bench, accounts, fsync))
        rig = await stack.enter_async_context(
            running_rig(bench, accounts, fsync=fsync, switch=listening, charging=patient)
        )
        await rig.traffic.run(warm_up)
        alone = {
            BARE: _bare_writer(rig.store.port, stack),
            OURS: partial(ask_rater, rig.traffic, port, False),
        }
        with_calls = {OURS_MADE: partial(ask_rater, rig.traffic, port, True)}
        if peer:
            await side_by_side(peer.whole_call, warm_up)
            alone[RESERVING] = partial(_initiate_with_peer, peer, False)
            alone[ASKING] = partial(_only_ask_peer, peer)
            with_calls[PEERS_MADE] = partial(_initiate_with_peer, peer, True)
        p99 = await _in_turns(bench, rig, alone, accounts, bench.size(8, 2), 1)
        p99 |= await _in_turns(bench, rig, with_calls, accounts, bench.size(5, 2), 4)
    bench.judge(f"Authorising p99, {fsync}, to a bare write's", p99[OURS] / p99[BARE], at_most=3)
    bench.judge("  to CGRateS's InitiateSession", peer and p99[OURS] / p99[RESERVING], below=1)
    bench.judge("  to its AuthorizeEvent, which writes nothing", peer and p99[OURS] / p99[ASKING], below=1)
    bench.judge(
        "  to InitiateSession, with the calls made", peer and p99[OURS_MADE] / p99[PEERS_MADE], below=1
    )


async def authorise(bench):
    """Authorisation over FastAGI at 500 calls a second."""
    for fsync in (ALWAYS, EVERYSEC):
        await _at(bench, fsync)
