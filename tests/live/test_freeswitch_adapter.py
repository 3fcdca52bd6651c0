"""The adapter and the snippet against a real FreeSWITCH, with a log in place of the charging core."""

import pytest

from rater.switch.freeswitch.diagnose import diagnose
from rater.switch.freeswitch.switch import FreeSwitch
from rater.switch.legs import Verdict
from rater.switch.settings import SwitchSettings
from rater.units.times import SECOND_US
from tests.support.freeswitch_office import MOBILE, OUTSIDER, next_outside_leg
from tests.support.leg_log import payer, watching
from tests.support.live import ASKING_PHONE
from tests.support.live_freeswitch import CARRIER_PORT, DESK_PORT
from tests.support.sip_phone import SipPhone
from tests.support.sipp import answering, forwarding
from tests.support.waiting import eventually

pytestmark = pytest.mark.system


def watch(freeswitch, connect=True, **overrides):
    return watching(FreeSwitch, SwitchSettings(**freeswitch.settings | overrides), connect)


def task_groups(freeswitch, leg):
    return sorted(group for group in freeswitch.tasks() if group.endswith(leg.id))


@pytest.fixture
def from_outside(private_network):
    caller = SipPhone(OUTSIDER)
    yield lambda number: caller.call(number, port=CARRIER_PORT)
    caller.stop()


async def test_the_snippets_timer_cuts_at_the_grant_unless_it_is_renewed(freeswitch):
    freeswitch.start()
    async with watch(freeswitch) as (switch, log):
        log.verdict = Verdict(True, grant_seconds=3, max_seconds=600)
        left = await next_outside_leg(log, lambda: freeswitch.call(MOBILE, phone=ASKING_PHONE))
        renewed = await next_outside_leg(log, lambda: freeswitch.call(MOBILE, phone=ASKING_PHONE))
        deadline_us = renewed.answered_us + 6 * SECOND_US
        switch.set_deadline(renewed, deadline_us)
        await eventually(lambda: len(log.billed) == 2)
        assert not switch.problem
    assert [(r.origin, r.parties.number, payer(r)) for r in log.requests] == [
        (leg.origin, MOBILE, ("acme", "1021@127.0.0.1", "1021")) for leg in (left, renewed)
    ]
    assert payer(left) == ("acme", "1021@127.0.0.1", "1021")
    assert left.ended_us == pytest.approx(left.dialled_us + 3 * SECOND_US, abs=1.1 * SECOND_US)
    assert renewed.ended_us == pytest.approx(deadline_us, abs=SECOND_US)


async def test_any_daemon_renews_any_others_timer_and_leaves_the_dialplans(freeswitch):
    freeswitch.start(ring_seconds=1)
    async with watch(freeswitch) as (first, log):
        freeswitch.call(MOBILE)
        [leg] = await eventually(lambda: log.legs)
        freeswitch.api(f"sched_hangup +600 {leg.id}")
        began_us = first.now_us()
        first.set_deadline(leg, began_us + 6 * SECOND_US)
    async with watch(freeswitch) as (one, _), watch(freeswitch, authorise_listen="") as (other, _):
        for switch, seconds in ((one, 7), (other, 7), (other, 8), (one, 9), (other, 9)):
            switch.set_deadline(leg, began_us + seconds * SECOND_US)
        await eventually(lambda: one.now_us() > began_us + 7 * SECOND_US)
        assert task_groups(freeswitch, leg) == sorted([leg.id, f"rater-{leg.id}"])
    [call] = freeswitch.wait_for_ends()
    assert call.ended == pytest.approx(began_us / SECOND_US + 9, abs=1)


async def test_a_grant_does_not_follow_its_caller_through_a_transfer(freeswitch):
    freeswitch.start()
    async with watch(freeswitch) as (switch, log):
        log.verdict = Verdict(True, grant_seconds=600)
        for target in ("112", "82112"):
            first = await next_outside_leg(log, lambda: freeswitch.call(MOBILE, phone=ASKING_PHONE))
            await eventually(lambda leg=first: task_groups(freeswitch, leg))
            transfer = f"uuid_transfer {first.origin} {target}"
            second = await next_outside_leg(log, lambda transfer=transfer: freeswitch.api(transfer))
            assert (second.parties.number, freeswitch.api(f"sched_del rater-{second.id}")) == (
                "112",
                "+OK Deleted: 0\n",
            )
            await eventually(lambda leg=first: not task_groups(freeswitch, leg), "the ended leg's task to go")
            switch.hang_up(second)
        assert [request.parties.number for request in log.requests] == [MOBILE, MOBILE]


async def test_a_refusal_reaches_no_trunk_and_starts_no_failover(freeswitch):
    freeswitch.start(ring_seconds=5)
    async with watch(freeswitch) as (switch, log):
        log.verdict = Verdict(False, "no-credit")
        refused = freeswitch.call(MOBILE, phone=ASKING_PHONE)
        await eventually(lambda: refused.calls and refused.calls[0].refused)
        await eventually(lambda: log.requests[0].origin in log.gone)
        assert freeswitch.trunk.calls == []

        freeswitch.call(MOBILE)
        [leg] = await eventually(lambda: log.legs)
        switch.refuse(leg)
        await eventually(lambda: leg.origin in log.gone, "the caller to be hung up")
    assert (log.legs, leg.answered_us) == ([leg], 0)


async def test_whoever_forwards_or_transfers_pays_and_is_the_one_authorised(freeswitch, from_outside):
    freeswitch.start()
    async with watch(freeswitch) as (switch, log):

        async def payer_of(place_call):
            leg = await next_outside_leg(log, place_call)
            switch.hang_up(leg)
            assert leg.parties.number == MOBILE
            assert (log.requests[-1].origin, payer(log.requests[-1])) == (leg.origin, payer(leg))
            return payer(leg)

        assert await payer_of(lambda: freeswitch.call(f"81{MOBILE}", phone=ASKING_PHONE)) == (
            "acme",
            "1021@127.0.0.1",
            "1021",
        )
        assert await payer_of(lambda: from_outside("0205550101")) == ("", "", "0205550101")
        for behaviour in (forwarding(MOBILE), answering(transfer_to=MOBILE)):
            desk = freeswitch.listen(behaviour, DESK_PORT)
            from_a_desk = await payer_of(lambda: freeswitch.call("1002", phone=ASKING_PHONE))
            assert from_a_desk == ("globex", "1002@127.0.0.1", "1002")
            assert await payer_of(lambda: from_outside("0205550100")) == (
                "globex",
                "1002@127.0.0.1",
                "0205550100",
            )
            desk.stop()
        freeswitch.listen(answering(), DESK_PORT)
        for first in ("user/1002", "loopback/1002/asking"):
            click = f"bgapi originate {first} {MOBILE} XML asking"
            assert (await payer_of(lambda click=click: freeswitch.api(click)))[1:] == (
                "1002@127.0.0.1",
                "1002",
            )
    assert [payer(leg) for leg in log.legs if not leg.parties.trunk] == [
        ("acme", "1021@127.0.0.1", "1021")
    ] * 2


async def test_running_calls_are_picked_up_and_a_restart_is_noticed(freeswitch):
    freeswitch.start()
    freeswitch.call(MOBILE, phone="1003")
    [call] = freeswitch.wait_for_answers()
    async with watch(freeswitch) as (switch, log):
        [leg] = await eventually(lambda: log.answers)
        assert (leg.parties.number, payer(leg), leg.picked_up) == (
            MOBILE,
            ("", "1003@127.0.0.1", "1003"),
            True,
        )
        assert leg.answered_us / SECOND_US == pytest.approx(call.answered, abs=0.3)
        freeswitch.kill()
        freeswitch.start()
        await eventually(lambda: log.listings[1:])
        assert (switch.restarts, log.listings[1][0], switch.skipped_events) == (1, set(), 0)


async def failed_checks(freeswitch, **overrides):
    findings = await diagnose(SwitchSettings(**freeswitch.settings | overrides))
    return {finding.check: finding.mend for finding in findings if not finding.ok}


async def advised(freeswitch):
    findings = await diagnose(SwitchSettings(**freeswitch.settings))
    return {finding.check: finding.mend for finding in findings if finding.mend}


async def test_the_doctor_passes_our_files_and_names_a_wrong_password_or_trunk(freeswitch):
    freeswitch.start()
    assert await failed_checks(freeswitch) == {}
    advice = await advised(freeswitch)
    assert list(advice) == ["priority"] and "-rp" in advice["priority"]  # as the tests start it with -np
    freeswitch.use_release_1_snippets()
    assert "emergency routes" in (await advised(freeswitch))["snippet"]
    assert "secret" in (await failed_checks(freeswitch, secret="wrong"))["login"]
    assert list(await failed_checks(freeswitch, trunks=["carrier*"])) == ["trunks"]


async def test_an_acl_that_leaves_us_out_is_named(freeswitch):
    freeswitch.edit("event_socket.conf.xml", "loopback.auto", "192.0.2.0/24")
    freeswitch.process = freeswitch.launch("refuse")
    async with watch(freeswitch, connect=False) as (switch, _):
        await eventually(lambda: "apply-inbound-acl" in switch.problem)
