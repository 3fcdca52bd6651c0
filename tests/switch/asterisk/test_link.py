"""The live connection, against the simulator, which can fail on demand."""

import asyncio

import pytest

from rater.switch.asterisk.diagnose import diagnose
from rater.switch.asterisk.switch import AsteriskSwitch
from rater.switch.settings import SwitchSettings
from rater.units.times import SECOND_US
from tests.support.leg_log import payer, watching
from tests.support.programs import free_port
from tests.support.waiting import eventually

MOBILE = "0612345678"
MINUTE_US = 60 * SECOND_US


def watch(sim, connect=True, **overrides):
    return watching(AsteriskSwitch, sim.settings(**{"ping_seconds": 0.05} | overrides), connect)


async def answered_call(sim, log):
    call = sim.dial(MOBILE, "acme")
    sim.answer(call)
    await eventually(lambda: log.answers and log.answers[-1].id == call.id)
    return call, log.answers[-1]


async def next_listing(log):
    count = len(log.listings)
    return (await eventually(lambda: log.listings[count:], "a listing"))[0]


@pytest.mark.parametrize("skew_us", [-3600 * SECOND_US, 0, 3600 * SECOND_US])
async def test_deadlines_and_legs_are_by_the_switchs_clock(sim, skew_us):
    sim.skew_us = skew_us
    async with watch(sim) as (switch, log):
        call, leg = await answered_call(sim, log)
        switch.set_deadline(leg, leg.answered_us + MINUTE_US)
        await eventually(lambda: abs(call.deadline_us - call.answered_us - MINUTE_US) < SECOND_US)
        switch.clear_deadline(leg)
        await eventually(lambda: not call.deadline_us)
        switch.set_deadline(leg, leg.answered_us)  # already past, which Asterisk would refuse as 0
        await eventually(lambda: log.ends)
    assert (leg.answered_us, leg.ended_us, call.ended_by) == (call.answered_us, call.ended_us, "timer")


async def test_a_timer_that_asterisk_read_late_is_set_again(sim):
    async with watch(sim) as (switch, log):
        call, leg = await answered_call(sim, log)
        deadline_us = leg.answered_us + MINUTE_US
        sim.freeze()
        switch.set_deadline(leg, deadline_us)
        await eventually(lambda: b"AbsoluteTimeout" in sim.connections[0].unread)
        await asyncio.sleep(0.5)
        sim.thaw()
        assert call.deadline_us > deadline_us + 400_000
        await eventually(lambda: call.deadline_us < deadline_us + 200_000, "the timer to be corrected")


async def test_no_command_is_replayed_after_a_reconnect(sim):
    async with watch(sim) as (switch, log):
        call, leg = await answered_call(sim, log)
        sim.freeze()
        switch.set_deadline(leg, leg.answered_us + MINUTE_US)  # sent, never answered
        await eventually(lambda: b"AbsoluteTimeout" in sim.connections[0].unread)
        sim.accepting = False
        sim.drop_link()
        sim.thaw()
        await eventually(lambda: not switch.connected)
        switch.hang_up(leg)  # given while down
        sim.accepting = True
        await next_listing(log)
        assert (call.deadline_us, call.ended_us, switch.reconnects, switch.problem) == (0, 0, 1, "")
        assert log.legs == [leg]


async def test_what_happened_while_the_link_was_down_is_found(sim):
    async with watch(sim) as (_, log):
        ended, _ = await answered_call(sim, log)
        ringing = sim.dial(MOBILE)
        await eventually(lambda: len(log.legs) == 2)
        sim.drop_link()
        sim.hang_up(ended)
        sim.answer(ringing)
        new, on_net = sim.dial("0201234567", "globex", "2001"), sim.dial("1002", trunk="")
        sim.answer(new, ago_us=MINUTE_US)
        ids, _ = await next_listing(log)
    assert ids == {id for call in (ringing, new, on_net) for id in (call.id, call.origin)}
    legs = {leg.id: leg for leg in log.legs}
    assert legs[ringing.id].answered_us == ringing.answered_us
    picked = legs[new.id]
    assert (picked.picked_up, picked.answered_us, picked.parties.number) == (
        True,
        new.answered_us,
        "0201234567",
    )
    assert (picked.origin, payer(picked)) == (new.origin, ("globex", "2001", "2001"))
    assert (legs[on_net.id].parties.trunk, legs[on_net.id].parties.called_endpoint) == ("", "1002")
    assert not log.ends


async def test_a_lost_hangup_shows_in_the_next_listing(sim):
    async with watch(sim, listing_seconds=0.05) as (_, log):
        call, _ = await answered_call(sim, log)
        sim.hang_up(call, lose_event=True)
        await eventually(lambda: log.listings[-1][1] > call.ended_us)
    assert log.listings[-1][0] == set()


async def test_a_frozen_switch_is_noticed_and_is_not_heard_meanwhile(sim):
    async with watch(sim, timeout_seconds=0.3) as (switch, _):
        sim.freeze()
        frozen_us = sim.now_us()
        await eventually(lambda: "frozen" in switch.problem and not switch.connected)
        assert switch.heard_us <= frozen_us
        sim.thaw()
        await eventually(lambda: switch.connected and switch.heard_us > frozen_us)


async def test_a_refused_command_is_a_problem_until_one_succeeds(sim, caplog):
    async with watch(sim) as (switch, log):
        _, leg = await answered_call(sim, log)
        sim.denied = {"AbsoluteTimeout"}
        switch.set_deadline(leg, leg.answered_us + MINUTE_US)
        await eventually(lambda: "write = call" in switch.problem)
        assert "a switch command failed" in caplog.text
        switch.hang_up(leg)
        await eventually(lambda: not switch.problem)


async def test_a_wrong_secret_a_missing_permission_and_a_closed_port_are_each_named(sim):
    sim.denied = {"Status"}
    for overrides, mend in (
        ({"secret": "wrong"}, "secret"),
        ({}, "write = call"),
        ({"port": free_port()}, "refused"),
    ):
        async with watch(sim, connect=False, **overrides) as (switch, _):
            await eventually(lambda s=switch, mend=mend: mend in s.problem, mend)
            assert not switch.connected


async def test_another_protocol_on_the_port_is_named():
    def greet(_, writer):
        writer.write(b"Content-Type: auth/request\n\n")
        writer.close()

    async with await asyncio.start_server(greet, "127.0.0.1", 0) as server:
        [finding] = await diagnose(SwitchSettings(name="pbx1", port=server.sockets[0].getsockname()[1]))
    assert not finding.ok
    assert "not AMI" in finding.detail


async def test_once_stopped_it_never_connects_again(sim):
    async with watch(sim):
        pass
    await eventually(lambda: not sim.connections)
    assert asyncio.all_tasks() == {asyncio.current_task()}


async def test_a_call_made_after_a_listing_is_not_missing_from_it(sim):
    async with watch(sim, listing_seconds=0.05) as (_, log):
        listings = []
        log.listed = lambda switch, channel_ids, asked_us: listings.append(channel_ids)
        await eventually(lambda: listings)
        call, _ = await answered_call(sim, log)
        assert call.id in listings[0]
