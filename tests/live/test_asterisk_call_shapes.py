"""Hard call shapes on a real Asterisk, with a log in place of the charging core."""

import asyncio

import pytest

from rater.switch.legs import Verdict
from rater.units.times import SECOND_US
from tests.live.test_asterisk_adapter import MOBILE, OUTSIDER, on_time, watch
from tests.support.asterisk import INBOUND_PORT
from tests.support.leg_log import payer
from tests.support.sipp import TRUNK_PORT
from tests.support.waiting import eventually

pytestmark = pytest.mark.system

BUSY, REDIRECTED, DISPATCH = "0500000000", "0611111111", "0201119110"
ACME = ("acme", "1005", "1005")
GLOBEX = ("globex", "1002", "1002")


def carrier(call):
    if call.number == BUSY:
        call.reject("503 Service Unavailable")
    elif call.number == REDIRECTED and "redirects" in call.invite:
        call.redirect(f"sip:{MOBILE}@127.0.0.1:{TRUNK_PORT}")
    else:
        call.answer()


@pytest.fixture
def office(asterisk):
    """With a scripted trunk, and not yet started."""
    asterisk.edit(
        "pjsip.conf", "redirect_method = uri_pjsip", "redirect_method = uri_pjsip\nfrom_user = redirects"
    )
    asterisk.phone("trunk", TRUNK_PORT, on_call=carrier)
    asterisk.desk = asterisk.phone("1005")
    asterisk.outside = asterisk.phone(OUTSIDER, INBOUND_PORT)
    return asterisk


async def answered_out(log, act, count=1):
    """The next outgoing trunk leg, or the last of `count`, that is answered after `act`."""
    before = len(log.answers)
    act()

    def legs():
        return [leg for leg in log.answers[before:] if leg.parties.trunk and leg.parties.direction == "out"]

    return (await eventually(lambda: legs()[count - 1 :], "the trunk to answer"))[0]


async def until(call, step):
    await eventually(lambda: getattr(call, step), f"the call to be {step}")
    return call


async def put_through(office, call):
    await until(call, "answered")
    await eventually(lambda: office.is_talking("1005"))
    return call


def near(moment_us, epoch):
    return moment_us / SECOND_US == pytest.approx(epoch, abs=0.3)


async def test_a_leg_runs_from_the_trunks_answer_to_its_end_at_the_number_that_answered(office):
    office.start()
    async with watch(office) as (_, log):
        for shape in ("20", "21", "22", "23"):
            leg = await answered_out(log, lambda shape=shape: office.desk.call(shape))
            call = office.trunk.calls[-1]
            if shape != "21":  # which the subroutine turns down
                await asyncio.sleep(1 if shape == "20" else 0.1)
                call.hang_up()
            await eventually(lambda leg=leg, call=call: leg.ended_us and call.ended)
            assert near(leg.answered_us, call.answered) and near(leg.ended_us, call.ended), shape
            assert leg.parties.number == call.number == MOBILE


async def test_the_party_that_acted_pays_unless_the_dialplan_chose_a_code(office):
    office.start()
    colleague = office.phone("1002")
    office.phone("1004")
    async with watch(office) as (_, log):

        async def paid(act, count=1):
            asked = len(log.requests)
            leg = await answered_out(log, act, count)
            assert [payer(request) for request in log.requests[asked:]] == [payer(leg)]
            return *payer(leg), leg.parties.action

        assert await paid(lambda: office.desk.call("24", "Remote-Party-ID: <sip:1002@x>")) == (*ACME, "paged")
        assert await paid(lambda: office.desk.call("25")) == (*ACME, "conference")
        assert await paid(lambda: office.desk.call("31"), 2) == ("second", *ACME[1:], "dialled")
        assert await paid(lambda: office.desk.call("50")) == ("globex", "1002", "", "forwarded")

        call = await put_through(office, office.desk.call("1002"))
        assert await paid(lambda: call.transfer("30")) == ("initech", *ACME[1:], "transferred")

        colleague.on_call = lambda call: call.redirect(MOBILE)
        click = {"Channel": "PJSIP/1002", "Context": "office", "Exten": "0201234567", "Priority": 1}
        assert await paid(lambda: office.act(Action="Originate", Async="yes", **click), 2) == (
            *GLOBEX,
            "forwarded",
        )
        office.outside.call("0205550104")  # a queue
        assert await paid(lambda: None) == ("globex", "1002", "0205550104", "forwarded")


@pytest.mark.parametrize("old", [(), ("rater.conf", "freepbx.conf"), ("manager.conf",)], ids=str)
async def test_a_freepbx_extension_pays_for_its_forward_but_not_for_being_rung(office, old):
    office.use_release_1(*old)
    office.start()
    office.phone("1002", on_call=lambda call: call.reject())
    async with watch(office) as (_, log):
        leg = await answered_out(log, lambda: office.desk.call("51"))
    assert payer(log.legs[0]) == ACME
    assert payer(leg) == payer(log.requests[0]) == ("globex", "1002", "")


async def test_whoever_got_the_call_by_pickup_or_attended_transfer_pays_for_sending_it_on(office):
    office.start()
    ringing, colleague = office.phone("1004", on_call=None), office.phone("1002")
    async with watch(office) as (_, log):
        office.outside.call("0205550100")
        await eventually(lambda: ringing.calls)
        picked = await put_through(office, office.desk.call("28"))
        leg = await answered_out(log, lambda: picked.transfer(MOBILE))
        assert payer(leg)[:2] == payer(log.requests[-1])[:2] == ("acme", "1005")

        first = await put_through(office, office.desk.call("0201234567"))
        first.hold()
        first.transfer(await put_through(office, office.desk.call("1002")))
        await until(first, "ended")
        leg = await answered_out(log, lambda: colleague.calls[0].transfer(MOBILE))
        assert payer(leg) == payer(log.requests[-1]) == GLOBEX


async def test_internal_calls_tie_lines_and_a_customers_pbx_are_no_trunks(office):
    office.start()
    office.phone("1002")
    async with watch(office) as (_, log):
        log.lines = {"trunk-customer"}
        for shape in ("26", "27"):
            await until(office.desk.call(shape), "answered")
        tie, internal = (leg.parties for leg in await eventually(lambda: log.answers[1:] and log.answers))
        for parties in (tie, log.requests[0].parties):
            assert (parties.trunk, parties.called_endpoint, parties.number) == ("", "tie", "501")
        assert (internal.trunk, internal.number) == ("", "1002")

        leg = await answered_out(log, lambda: office.phone("trunk-customer").call(MOBILE))
        assert leg.parties.endpoint == log.requests[-1].parties.endpoint == "trunk-customer"
        assert all(leg.parties.direction == "out" for leg in log.legs)


async def test_an_incoming_call_is_a_leg_to_our_number_also_when_that_is_only_in_to(office):
    office.start()
    office.phone("1004")
    async with watch(office) as (_, log):
        for request, to in (
            ("login", "0205550199"),
            ("31205550000", "0205550101"),
            ("0205550106", "0307777777"),
        ):
            ours = request if request.startswith("0") else to
            out = await answered_out(log, lambda r=request, t=to: office.outside.call(r, to=t))
            [incoming] = await eventually(lambda o=out: [leg for leg in log.answers if leg.id == o.origin])
            parties = incoming.parties
            assert (parties.direction, parties.number, parties.caller, parties.trunk) == (
                "in",
                ours,
                OUTSIDER,
                "trunk",
            )
            assert payer(out) == payer(log.requests[-1]) == ("", "", ours)
        assert (log.requests[-2].origin, log.requests[-2].parties) == (incoming.id, parties)

        log.verdict = Verdict(False, "no-credit")
        await until(office.outside.call("0205550105"), "refused")
    assert (await until(office.outside.call("0205550105"), "answered")).answered  # rater is down


@pytest.mark.parametrize(
    "old",
    [(), ("manager.conf",), ("rater.conf", "freepbx.conf"), ("manager.conf", "rater.conf", "freepbx.conf")],
    ids=["ours", "old-filter", "old-snippet", "all-old"],
)
async def test_what_the_dialplan_passes_is_an_emergency_call_and_its_next_call_is_not(office, old):
    office.use_release_1(*old)
    office.start()
    async with watch(office) as (_, log):
        log.verdict = Verdict(False, "no-credit")
        assert (await answered_out(log, lambda: office.desk.call("41"))).parties.emergency
        assert (await answered_out(log, lambda: office.phone("1022").call("144"))).parties.emergency
        if "rater.conf" not in old:
            before = len(log.legs)
            await answered_out(log, lambda: office.desk.call("40"), 2)
            assert [(leg.parties.number, leg.parties.emergency) for leg in log.legs[before:]] == [
                (BUSY, True),
                (DISPATCH, True),
                (MOBILE, False),
            ]
        assert not log.requests
        log.verdict = Verdict(True)
        assert not (await answered_out(log, lambda: office.desk.call("42"))).parties.emergency
        assert not log.requests[0].parties.emergency
    await until(office.desk.call("41"), "answered")  # while nobody listens
    async with watch(office) as (_, log):
        found = {(leg.parties.number, leg.parties.emergency) for leg in log.answers}
    assert found == {(DISPATCH, True), ("144", True), (MOBILE, False)}


@pytest.mark.parametrize("old", [(), ("manager.conf", "rater.conf")], ids=["ours", "release-1"])
async def test_a_deadline_outlasts_a_masquerade_and_the_snippets_question(office, old):
    office.use_release_1(*old)
    if old:  # which leaves a T extension to the charging core
        office.edit("shapes.conf", "exten => T,1,Wait(61)", "")
    office.start()
    office.phone("1002", ring_seconds=1)
    async with watch(office) as (switch, log):
        calls = []
        moved = await answered_out(log, lambda: calls.append(office.desk.call(MOBILE)))
        switch.set_deadline(moved, moved.answered_us + 3 * SECOND_US)
        await put_through(office, calls[0])
        calls[0].hold()
        calls[0].transfer(await until(office.desk.call("1002"), "ringing"))

        office.trunk.ring_seconds = 0.5
        office.act(
            Action="Originate",
            Channel="PJSIP/0201234567@trunk",
            Context="callback",
            Exten="s",
            Priority=1,
            Async="yes",
        )
        [first] = await eventually(lambda: [leg for leg in log.legs if leg.parties.number == "0201234567"])
        switch.set_deadline(first, first.dialled_us + 1_500_000)
        await eventually(lambda: first.answered_us)
        switch.set_deadline(first, first.answered_us + 2 * SECOND_US)
        await eventually(lambda: moved.ended_us and first.ended_us)
    assert on_time(moved.ended_us, moved.answered_us + 3 * SECOND_US)
    assert on_time(first.ended_us, first.answered_us + 2 * SECOND_US)
    assert bool(log.timers_lost) == (not old)


async def test_a_paid_leg_is_not_cut_while_it_carries_an_emergency_call(office):
    office.start()
    async with watch(office) as (switch, log):
        await answered_out(log, lambda: office.outside.call("0205550108"))
        incoming = log.legs[0]
        switch.set_deadline(incoming, switch.now_us())
        switch.hang_up(incoming)
        await answered_out(log, lambda: office.desk.call(MOBILE))  # by then both would have acted
        assert not log.ends


async def test_freepbxs_context_for_trunks_asks_about_the_number_in_to(office):
    office.edit("pjsip.conf", "context = from-trunk", "context = rater-from-trunk")
    office.start()
    async with watch(office) as (_, log):
        await answered_out(log, lambda: office.outside.call("login", to="0205550199"))
    assert (log.requests[0].parties.direction, log.requests[0].parties.number) == ("in", "0205550199")
    assert log.requests[0].parties == log.legs[0].parties


async def test_a_deadline_outlasts_the_bridge_action(office):
    office.start()
    async with watch(office) as (switch, log):
        waiting = {
            "Action": "Originate",
            "Channel": f"PJSIP/{MOBILE}@trunk",
            "Application": "Wait",
            "Data": 60,
        }
        legs = [await answered_out(log, lambda: office.act(**waiting, Async="yes")) for _ in range(2)]
        deadline_us = switch.now_us() + SECOND_US
        switch.set_deadline(legs[1], deadline_us)
        timer = {"Action": "Getvar", "Channel": legs[1].channel, "Variable": "TIMEOUT(absolute)"}
        await eventually(lambda: "Value: 0\r" not in office.act(**timer))
        office.act(Action="Bridge", Channel1=legs[0].channel, Channel2=legs[1].channel)
        await eventually(lambda: legs[1].ended_us)
    assert log.timers_lost == [legs[1]]
    assert on_time(legs[1].ended_us, deadline_us)


async def test_with_rater_dead_the_timer_ends_a_call_whose_context_has_a_t_extension(office):
    office.start()
    async with watch(office) as (switch, log):
        log.verdict = Verdict(True, grant_seconds=1)
        call = office.outside.call("0205550107")
        [leg] = await eventually(lambda: log.answers)
        switch.set_deadline(leg, leg.answered_us + 2 * SECOND_US)
        await eventually(lambda: office.has_timer(leg.channel, leg.answered_us + 1_500_000), "the timer")
    await until(call, "ended")
    assert on_time(round(call.ended * SECOND_US), leg.answered_us + 2 * SECOND_US)


async def test_calls_that_end_while_nobody_listens_are_found_in_the_notes(office):
    office.start("allow")
    office.phone("1004")
    async with watch(office) as (_, log):
        seen = await answered_out(log, lambda: office.phone("1022").call("0201234567"))
    await until(office.desk.call(MOBILE), "answered")
    incoming = await until(office.outside.call("0205550105"), "answered")
    await asyncio.sleep(0.5)
    calls = [*office.trunk.calls, incoming]
    for call in calls:
        call.hang_up()
    await eventually(lambda: not office.channels())

    async with watch(office) as (_, log):
        legs = {leg.parties.number: leg for leg in log.ends}
    assert [(payer(legs[call.number]), legs[call.number].parties.direction) for call in calls] == [
        (("acme", "1022", "1022"), "out"),
        (ACME, "out"),
        (("", "", ""), "in"),
    ]
    assert legs["0201234567"].id == seen.id
    for call in calls:
        leg = legs[call.number]
        assert leg.picked_up and not leg.estimated
        assert near(leg.answered_us, call.answered) and near(leg.ended_us, call.ended)

    office.act(Action="Setvar", Variable="RATER_SETTLED", Value=int(incoming.ended) + 2)
    async with watch(office) as (_, log):
        assert not log.ends
