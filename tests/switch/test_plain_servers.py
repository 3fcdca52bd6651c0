"""Switches that send events but will do nothing else, as behind a proxy that limits commands."""

import asyncio
import re
from contextlib import asynccontextmanager

import pytest

from rater.switch.asterisk.switch import AsteriskSwitch
from rater.switch.freeswitch.switch import FreeSwitch
from rater.switch.settings import SwitchSettings
from rater.units.times import SECOND_US
from tests.support import ami, esl
from tests.support.freeswitch import command_reply, notice
from tests.support.leg_log import payer, watching
from tests.support.waiting import eventually


@asynccontextmanager
async def attached(adapter, greeting, end, answer):
    """The adapter, its log, and the connections that it made."""
    writers = []

    async def serve(reader, writer):
        writers.append(writer)
        writer.write(greeting)
        try:
            while True:
                writer.write(answer((await reader.readuntil(end)).decode()).encode())
        except (asyncio.IncompleteReadError, ConnectionError):
            writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        kind = "asterisk" if adapter is AsteriskSwitch else "freeswitch"
        settings = SwitchSettings(name="pbx1", kind=kind, port=server.sockets[0].getsockname()[1])
        async with watching(adapter, settings, connect=False) as (switch, log):
            await eventually(lambda: "list its channels" in switch.problem, "the missing list to be named")
            yield switch, log, writers


def plain_asterisk(reply):
    def answer(action):
        response = "Success" if "Action: Login" in action else reply
        return f"Response: {response}\r\n{re.search('ActionID: .*', action)[0]}\n\r\n"

    return attached(AsteriskSwitch, b"Asterisk Call Manager/11.0.0\r\n", ami.END, answer)


def plain_freeswitch(refused, heard):
    def answer(command):
        heard.append(command.strip())
        if command.startswith("api"):
            return notice("api/response", "-ERR Command not found!\n")
        return command_reply("-ERR no" if command.startswith(refused) else "+OK")

    return attached(FreeSwitch, b"Content-Type: auth/request\n\n", b"\n\n", answer)


def esl_events(name):
    return [raw for raw, event in esl.split(esl.capture(name)) if event]


@pytest.mark.parametrize(
    ("reply", "usable"),
    [
        ("Success", True),
        ("Error\r\nMessage: Invalid/unknown command", True),
        ("Error\r\nMessage: Permission denied", False),
    ],
)
async def test_an_asterisk_that_gives_no_listing_still_has_its_calls_timed(reply, usable):
    async with plain_asterisk(reply) as (switch, log, writers):
        writers[0].write(b"".join(ami.messages("hold")[1:]))
        [leg] = await eventually(lambda: log.billed)
        assert (leg.answered_us, leg.ended_us) == (1797728895723286, 1797728901147575)
        assert (switch.connected, len(writers), log.listings) == (usable, 1, [])
        assert 0 <= switch.now_us() - leg.ended_us < 30 * SECOND_US


@pytest.mark.parametrize(
    ("refused", "last_commands"),
    [
        ("filter", ["filter variable_sip_refer_to", "event json"]),
        ("filter Call-Direction", ["filter delete", "event json"]),
        ("event json", ["event json", "event plain"]),
    ],
)
async def test_a_freeswitch_that_refuses_filters_or_json_still_has_its_calls_timed(refused, last_commands):
    heard = []
    async with plain_freeswitch(refused, heard) as (switch, log, writers):
        writers[0].write(b"".join(esl_events("fork")))
        [leg] = await eventually(lambda: log.billed)
        assert (leg.answered_us, leg.ended_us) == (1797728658824587, 1797728662364535)
        assert 0 <= switch.now_us() - leg.ended_us < 30 * SECOND_US
    commands = [" ".join(command.split()[:2]) for command in heard if not command.startswith("api")]
    assert commands[-2:] == last_commands


async def test_an_event_of_another_run_of_freeswitch_in_mid_connection_costs_no_payer():
    stranger = (
        esl_events("cancel")[0]
        .replace(b"Core-UUID: ", b"Core-UUID: x")
        .replace(b"\nEvent-Date-Local: 2", b"\nEvent-Date-Local: ")
    )
    async with plain_freeswitch("none", []) as (switch, log, writers):
        writers[0].write(stranger.join(esl_events("fork")))
        [leg] = await eventually(lambda: log.billed)
        assert (payer(leg), switch.restarts, switch.skipped_events) == (
            ("acme", "1001@127.0.0.1", "1001"),
            0,
            0,
        )
