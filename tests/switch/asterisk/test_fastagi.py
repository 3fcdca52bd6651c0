import asyncio
import socket
from contextlib import asynccontextmanager, suppress

import pytest

from rater.errors import RaterError
from rater.switch.asterisk import fastagi
from rater.switch.asterisk.switch import AsteriskSwitch
from rater.switch.legs import Verdict
from rater.switch.listener import listen
from rater.switch.settings import TrunkSettings
from tests.support.leg_log import LegLog, payer, watching
from tests.support.programs import free_port
from tests.support.waiting import eventually

HEADERS = {
    "network": "yes",
    "channel": "PJSIP/1021-0000003c",
    "uniqueid": "1797728944.66",
    "callerid": "1021",
    "calleridname": "Ren\xe9",
    "dnid": "0205550100",
    "extension": "s",
    "accountcode": "acme",
    "arg_1": "0612345678",
}


def request(**changes):
    return (
        "".join(f"agi_{key}: {value}\n" for key, value in (HEADERS | changes).items()).encode("latin-1")
        + b"\n"
    )


@asynccontextmanager
async def serving(sim, **overrides):
    port = free_port()

    async def ask(data):
        """All that the server says until it closes."""
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        try:
            with suppress(OSError):
                writer.write(data)
                writer.write_eof()
                return await reader.read()
            return b""
        finally:
            writer.close()

    async with watching(AsteriskSwitch, sim.settings(authorise_listen=f"127.0.0.1:{port}", **overrides)) as (
        _,
        log,
    ):
        yield ask, log


@pytest.mark.parametrize(
    ("verdict", "variables"),
    [
        (Verdict(True), "RATER_VERDICT=allowed"),
        (Verdict(True, "", 60, 600), "RATER_VERDICT=allowed,RATER_GRANT_SECONDS=60,RATER_MAX_SECONDS=600"),
        (Verdict(True, "", 0), "RATER_VERDICT=allowed,RATER_GRANT_SECONDS=1"),
        (Verdict(False, "no-credit"), "RATER_VERDICT=refused,RATER_REASON=no-credit"),
        (Verdict(False, "a,B=1\nHANGUP"), "RATER_VERDICT=refused,RATER_REASON=a-B-1-HANGUP"),
    ],
)
async def test_the_verdict_is_one_command(sim, verdict, variables):
    async with serving(sim) as (ask, log):
        log.verdict = verdict
        assert await ask(request()) == f"EXEC MSet {variables}\n".encode()
    [asked] = log.requests
    assert (asked.origin, asked.parties.number, payer(asked)) == (
        "1797728944.66",
        "0612345678",
        ("acme", "1021", "1021"),
    )


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"channel": "PJSIP/trunk-01", "callerid": "0307654321", "accountcode": ""}, ("", "", "0205550100")),
        ({"channel": "Local/06@office-01;2", "arg_3": "PJSIP/1002-02"}, ("", "1002", "")),
        ({"channel": "Local/06@office-01;2", "callerid": "0307654321"}, ("acme", "", "")),
    ],
    ids=["inbound", "forwarded", "local"],
)
async def test_with_no_events_to_go_by_the_caller_of_a_forward_is_still_not_the_payer(sim, changes, expected):
    async with serving(sim) as (ask, log):
        await ask(request(**changes))
    assert payer(log.requests[0]) == expected


@pytest.mark.parametrize("trunk", ["carrier", "SIP/carrier", "PJSIP@carrier"])
async def test_the_number_is_read_in_the_trunks_format(sim, trunk):
    carrier = TrunkSettings(name="carrier", number_format="e164", technical_prefix="99#")
    async with serving(sim, trunk=[carrier]) as (ask, log):
        await ask(request(arg_1="99#31612345678", arg_2=trunk))
    assert log.requests[0].parties.number == "+31612345678"


@pytest.mark.parametrize(
    "data", [b"", b"GET / HTTP/1.0\r\n\r\n", b"agi_network: yes\n", b"x" * 100_000], ids=len
)
async def test_what_is_not_a_request_gets_no_answer_and_harms_no_other(sim, data):
    async with serving(sim) as (ask, log):
        assert await ask(data) == b""
        assert b"allowed" in await ask(request())
    assert len(log.requests) == 1


async def test_an_address_that_is_not_allowed_gets_no_answer(sim):
    async with serving(sim, authorise_allow=["192.0.2.0/24"]) as (ask, log):
        assert await ask(request()) == b""
    assert not log.requests


async def test_a_caller_that_hung_up_before_the_verdict_is_reported_gone_after_it(sim):
    async with serving(sim) as (ask, log):
        origin = sim.new_origin()
        sim.abandon(origin)
        await eventually(lambda: log.gone)
        await ask(request(uniqueid=origin))
    assert log.gone == [origin, origin]


async def test_a_taken_port_is_an_error_at_start(sim):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        settings, log = sim.settings(authorise_listen=f"127.0.0.1:{taken.getsockname()[1]}"), LegLog()
        with pytest.raises(RaterError, match=r"already in use.*authorise_listen"):
            await AsteriskSwitch(settings, log, log.authorise).start()


async def test_all_questions_that_wait_are_taken_in_one_turn_of_the_loop(sim):
    taken, clients, port = [], [], free_port()
    listener = await listen(sim.settings(authorise_listen=f"localhost:{port}"), taken.append)
    try:
        clients += [socket.create_connection(("localhost", port)) for _ in range(30)]
        while not taken:
            await asyncio.sleep(0)
        assert len(taken) == 30
    finally:
        listener.close()
        for each in taken + clients:
            each.close()


async def test_a_question_in_pieces_is_answered_and_a_silent_client_is_dropped(monkeypatch):
    async def decide(agi):
        return Verdict(False, agi["accountcode"])

    loop, server = asyncio.get_running_loop(), fastagi.AgiServer(decide)
    (asker, asked), (silent, unasked) = socket.socketpair(), socket.socketpair()
    with asker, silent:
        for each in (asker, asked, silent, unasked):
            each.setblocking(False)
        server.serve(asked)
        for line in request().splitlines(keepends=True):
            await loop.sock_sendall(asker, line)
            await asyncio.sleep(0)
        assert await loop.sock_recv(asker, 999) == b"EXEC MSet RATER_VERDICT=refused,RATER_REASON=acme\n"
        await loop.sock_sendall(asker, b"200 result=0\n")
        assert await loop.sock_recv(asker, 999) == b""
        monkeypatch.setattr(fastagi, "_MOST_SECONDS", 0.01)
        server.serve(unasked)
        assert await loop.sock_recv(silent, 999) == b""
