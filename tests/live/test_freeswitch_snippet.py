"""What the snippet does on a real FreeSWITCH, with a log in place of the charging core, or with no daemon."""

import pytest

from rater.switch.freeswitch import notes
from rater.switch.legs import Verdict
from rater.units.times import SECOND_US
from tests.support.freeswitch_office import MOBILE, OUTSIDER, next_call, next_outside_leg, reaches
from tests.support.sip_phone import PhoneCall
from tests.support.waiting import eventually

pytestmark = pytest.mark.system


def outgoing(legs):
    return [(leg.parties.number, leg.parties.emergency) for leg in legs if leg.parties.direction == "out"]


async def test_an_emergency_route_holds_through_failover_and_loopback_and_no_further(office):
    office.pbx.start()
    office.c.on_call = lambda call: call.reject("503 Service Unavailable")
    async with office.watch() as (_, log):
        log.verdict = Verdict(False, "no-credit")
        leg = await next_outside_leg(log, lambda: office.a.call("911"))
        await next_outside_leg(log, lambda: office.pbx.api(f"uuid_transfer {leg.origin} 82{MOBILE}"))
        await next_outside_leg(log, lambda: office.a.call("999"))
        first = await next_call(office.carrier, lambda: office.a.call("144"))
        await eventually(lambda: log.answers[-1].parties.number == "144")
        await eventually(lambda: log.answers[-1].id in office.pbx.api("show bridged_calls"))
        await next_outside_leg(log, first.hang_up)
        assert outgoing(log.legs) == [
            ("0201234567", True),
            ("0207654321", True),
            (MOBILE, False),
            ("0201234567", True),
            ("144", True),
            (MOBILE, False),
        ]
        assert log.requests == []
    async with office.watch() as (_, log):
        assert sorted(outgoing(running(log))) == [("0201234567", True), (MOBILE, False), (MOBILE, False)]


def running(log):
    return [leg for leg in log.answers if not leg.ended_us]


async def test_release_1s_snippet_still_asks_limits_refuses_and_passes_emergency_calls(office):
    office.pbx.use_release_1_snippets()
    office.pbx.edit("rater.xml", "112|911", "112|0201234567")
    office.pbx.start()
    async with office.watch() as (_, log):
        log.verdict = Verdict(True, grant_seconds=2)
        limited = await next_outside_leg(log, lambda: office.a.call(MOBILE))
        await eventually(lambda: limited.ended_us)
        assert limited.ended_us == pytest.approx(limited.dialled_us + 2 * SECOND_US, abs=1.1 * SECOND_US)

        log.verdict = Verdict(False, "no-credit")
        await reaches(office.a.call(MOBILE), "refused")
        await reaches(office.call_in("0205552005"), "refused")
        passed = await next_outside_leg(log, lambda: office.a.call("0201234567"))
        await next_outside_leg(log, lambda: office.pbx.api(f"uuid_transfer {passed.origin} 82{MOBILE}"))
        await next_outside_leg(log, lambda: office.a.call("0201234567"))
        assert outgoing(log.legs) == [(MOBILE, False), ("0201234567", True)] * 2
        await eventually(lambda: office.bridged("2001", "0201234567"))
    async with office.watch() as (_, log):
        assert sorted(outgoing(log.legs)) == [("0201234567", True), (MOBILE, False)]


async def test_a_carrier_with_no_gateway_gets_its_first_timer_and_a_desk_does_not(office):
    office.pbx.start()
    async with office.watch(trunks=["*", "127.0.0.1"]) as (_, log):
        log.verdict = Verdict(True, grant_seconds=2)
        leg = await next_outside_leg(log, lambda: office.a.call(f"83{MOBILE}"))
        await eventually(lambda: leg.ended_us)
        assert (leg.parties.trunk, leg.parties.unlisted) == ("127.0.0.1", False)
        assert leg.ended_us == pytest.approx(leg.dialled_us + 2 * SECOND_US, abs=1.1 * SECOND_US)

        office.carrier.on_call = PhoneCall.reject
        await next_call(office.b, lambda: office.a.call("7002"))
        desk = await eventually(lambda: [leg for leg in log.answers if leg.parties.called_endpoint])
        assert office.pbx.api(f"sched_del rater-{desk[0].id}") == "+OK Deleted: 0\n"


async def test_a_refused_forward_lets_the_next_desk_ring(office):
    office.pbx.start()
    await next_call(office.b, lambda: office.call_in("0205557002"))  # refused as rater is down
    await reaches(office.a.call(MOBILE), "refused")
    async with office.watch() as (switch, log):
        log.verdict = Verdict(False, "no-credit")
        await next_call(office.b, lambda: office.call_in("0205557002"))
        await reaches(office.call_in("0205552005"), "refused")
        assert office.carrier.calls == []

        office.carrier.on_call = None
        await next_call(office.carrier, lambda: office.call_in("0205557003"), "ringing")
        await eventually(lambda: log.legs[-1].parties.direction == "out" and not log.legs[-1].ended_us)
        await next_call(office.b, lambda: switch.refuse(log.legs[-1]))


async def test_an_incoming_call_is_asked_about_limited_and_refused_but_passes_while_rater_is_down(office):
    office.pbx.start()
    await reaches(office.call_in("08005552002"), "answered")
    office.hang_up_all()
    async with office.watch() as (switch, log):
        log.verdict = Verdict(True, grant_seconds=2)
        call = await reaches(office.call_in("08005552002"), "ended")
        assert call.ended == pytest.approx(call.dialled + 2, abs=1.1)
        [request], [leg] = log.requests, [leg for leg in log.legs if not leg.picked_up]
        assert (request.origin, request.parties) == (leg.id, leg.parties)
        assert (leg.parties.direction, leg.parties.number, leg.parties.caller) == (
            "in",
            "08005552002",
            OUTSIDER,
        )
        assert leg.answered_us / SECOND_US == pytest.approx(call.answered, abs=0.25)

        async def set_a_later_deadline_first(request):
            await eventually(lambda: log.legs[-1].id == request.origin)
            switch.set_deadline(log.legs[-1], switch.now_us() + 4 * SECOND_US)
            await eventually(lambda: f"rater-{request.origin}" in office.pbx.tasks())
            return Verdict(True, grant_seconds=2)

        switch._authoriser._authorise = set_a_later_deadline_first
        call = await reaches(office.call_in("08005552002"), "ended")
        assert call.ended > call.dialled + 3.2

        switch._authoriser._authorise, log.verdict = log.authorise, Verdict(False, "no-credit")
        rung = len(office.b.calls)
        await reaches(office.call_in("08005552002"), "refused")
        assert len(office.b.calls) == rung
    office.pbx.edit("rater.xml", "rater_incoming_when_down=allow", "rater_incoming_when_down=refuse")
    await reaches(office.call_in("08005552002"), "refused")


async def test_notes_give_the_true_times_and_payers_of_legs_that_ended_unheard(office, monkeypatch):
    office.pbx.start(when_down="allow")
    calls = []
    for place in (
        lambda: office.a.call(MOBILE),
        lambda: office.b.call(f"81{MOBILE}"),
        lambda: office.a.call("2005"),
        lambda: office.a.call("112"),
        lambda: office.call_in("08005552005"),
    ):
        calls.append(await next_call(office.carrier, place))
    await eventually(lambda: office.pbx.api("show bridged_calls").count("ACTIVE") >= 10)
    await reaches(office.call_in("08005557006", caller="%24%7Bversion()%7D%7C%20x"), "answered")
    office.hang_up_all()
    await eventually(lambda: sum(group.startswith(notes.NOTE_PREFIX) for group in office.pbx.tasks()) == 7)
    assert not any("FreeSWITCH" in group for group in office.pbx.tasks())

    monkeypatch.setattr(notes, "KEPT_US", 2 * SECOND_US)
    async with office.watch(ping_seconds=0.1) as (_, log):
        legs = sorted(
            (leg for leg in log.ends if leg.parties.direction == "out"), key=lambda leg: leg.answered_us
        )
        assert [(leg.parties.number, leg.parties.account_code, leg.parties.endpoint) for leg in legs] == [
            (MOBILE, "acme", "2001@127.0.0.1"),
            (MOBILE, "globex", "2002@127.0.0.1"),
            (MOBILE, "hooli", "2005@127.0.0.1"),
            ("112", "acme", "2001@127.0.0.1"),
            (MOBILE, "hooli", "2005"),
        ]
        assert [leg.parties.emergency for leg in legs] == [False, False, False, True, False]
        for leg, call in zip(legs, calls, strict=True):
            assert (leg.parties.trunk, leg.picked_up, leg.estimated) == ("trunk", True, False)
            assert leg.answered_us / SECOND_US == pytest.approx(call.answered, abs=0.25)
            assert leg.ended_us / SECOND_US == pytest.approx(call.ended, abs=0.25)
        assert {leg.parties.number for leg in log.ends if leg not in legs} == {"08005552005", "08005557006"}

        heard = await next_outside_leg(log, lambda: office.a.call(MOBILE))
        office.hang_up_all()
        await eventually(lambda: heard.ended_us)
        await eventually(lambda: not any("rater" in group for group in office.pbx.tasks()), "the notes to go")
    assert "last_arg" not in (office.pbx.etc / "freeswitch.log").read_text()  # no complaint about the notes


async def test_a_recovered_call_goes_on_as_the_same_leg_and_wants_its_timer_again(office):
    office.pbx.edit("freeswitch.xml", '"track-calls" value="false"', '"track-calls" value="true"')
    office.pbx.start()
    async with office.watch(connect=False) as (switch, log):
        await eventually(lambda: switch.connected)
        leg = await next_outside_leg(log, lambda: office.a.call(MOBILE))
        answered_us = leg.answered_us
        await eventually(lambda: office.pbx.api("show bridged_calls").count("ACTIVE") == 2)
        office.pbx.kill()
        office.pbx.start()
        await eventually(lambda: switch.restarts and switch.connected)
        office.pbx.api("fsctl recover")
        await eventually(lambda: log.timers_lost == [leg])
        switch.set_deadline(leg, switch.now_us() + 2 * SECOND_US)
        await eventually(lambda: leg.ended_us)
        await eventually(lambda: log.listings)
        assert (log.legs, leg.answered_us, leg.estimated) == ([leg], answered_us, False)
        assert all(leg.id in ids or asked_us > leg.ended_us for ids, asked_us in log.listings)
