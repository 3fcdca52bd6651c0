"""The dialplan's question, as a real FreeSWITCH put it."""

import asyncio
import re

import pytest

from rater.errors import RaterError
from rater.rating.parties import Parties
from rater.switch.legs import CallRequest, Verdict
from tests.support.esl import capture, replay
from tests.support.freeswitch import serialise
from tests.support.programs import free_port

QUESTION = capture("authorise_allowed", ".outbound.recv")


@pytest.fixture
async def server(attach):
    async def start(verdict=None, **settings):
        port = free_port()
        _, sink = await attach(authorise_listen=f"127.0.0.1:{port}", **settings)
        sink.verdict = verdict or sink.verdict
        return port, sink.requests

    return start


async def ask(port, question=QUESTION):
    """The variables that the server sets, in order."""
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    try:
        writer.write(question)
        writer.write_eof()
        said = await reader.read()
    except OSError:
        said = b""
    writer.close()
    return re.findall(r"execute-app-arg: (.*)", said.decode())


async def test_the_request_names_the_payer_and_origin_of_the_leg_that_follows(server):
    port, requests = await server()
    await ask(port)
    (leg,) = replay(capture("authorise_allowed")).billed
    assert requests == [
        CallRequest(
            switch="pbx1",
            origin=leg.origin,
            parties=Parties(
                number="0612345678",
                caller="1001",
                account_code="acme",
                endpoint="1001@127.0.0.1",
                payer_caller_id="1001",
                action="dialled",
            ),
        )
    ]


@pytest.mark.parametrize(
    ("verdict", "variables"),
    [
        (Verdict(True), ["rater_status=allowed"]),
        (
            Verdict(True, "", 30, 95),
            ["rater_grant_seconds=30", "rater_max_seconds=95", "rater_status=allowed"],
        ),
        (Verdict(True, "", 0), ["rater_reason=no-credit", "rater_status=refused"]),
        (Verdict(False, "too-many-calls"), ["rater_reason=too-many-calls", "rater_status=refused"]),
    ],
)
async def test_the_verdict_is_set_with_its_status_last(server, verdict, variables):
    port, _ = await server(verdict)
    assert await ask(port) == variables


async def test_the_number_from_the_dialplan_is_read_by_its_trunks_rules(server):
    port, requests = await server(number_format="e164", technical_prefix="99")
    await ask(port, b"variable_rater_number: 9931612345678\n" + QUESTION)
    assert requests[0].parties.number == "+31612345678"


async def test_a_loopback_asks_for_the_caller_behind_it(server, sim):
    port, requests = await server()
    call = sim.dial("0612345678", account="acme", endpoint="1002")
    half = {
        "Event-Name": "CHANNEL_DATA",
        "Channel-Name": "loopback/0612345678-b",
        "Call-Direction": "inbound",
    }
    twin = {"Unique-ID": "b", "variable_other_loopback_leg_uuid": call.id}
    await ask(port, serialise(half | twin, "plain").encode())
    assert (requests[0].parties.account_code, requests[0].parties.endpoint) == ("acme", "1002")


@pytest.mark.parametrize("rubbish", [b"", b"GET / HTTP/1.0\n\n", QUESTION[:500], b"x" * 3_000_000], ids=len)
async def test_rubbish_gets_no_verdict_and_does_no_harm(server, rubbish):
    port, requests = await server()
    assert (await ask(port, rubbish), requests) == ([], [])
    assert await ask(port) == ["rater_status=allowed"]


async def test_an_address_outside_the_allow_list_is_not_heard(server):
    port, requests = await server(authorise_allow=["192.0.2.7"])
    assert (await ask(port), requests) == ([], [])


async def test_a_port_in_use_is_explained(server, attach):
    port, _ = await server()
    with pytest.raises(RaterError, match="change authorise_listen"):
        await attach(authorise_listen=f"127.0.0.1:{port}")
