"""The adapter and the snippets against a real Asterisk, with a log in place of the charging core."""

import asyncio
import shlex
import socket
import subprocess
import time

import pytest

from rater.switch.asterisk.diagnose import diagnose
from rater.switch.asterisk.switch import AsteriskSwitch
from rater.switch.legs import Verdict
from rater.switch.settings import SwitchSettings
from rater.units.times import SECOND_US
from tests.support.asterisk import AMI_PORT, INBOUND_PORT, PHONE_PORTS
from tests.support.leg_log import payer, watching
from tests.support.live import ASKING_PHONE
from tests.support.programs import require_program
from tests.support.sipp import answering, forwarding
from tests.support.slow_link import slow_link
from tests.support.waiting import eventually

pytestmark = pytest.mark.system

MOBILE = "0612345678"
OUTSIDER = "0307654321"


def watch(asterisk, connect=True, **overrides):
    return watching(AsteriskSwitch, SwitchSettings(**asterisk.settings | overrides), connect)


async def next_billed(log, place_call):
    count = len(log.billed)
    place_call()
    return (await eventually(lambda: log.billed[count:], "a leg to end"))[0]


async def in_a_bridge_with(asterisk, leg, peer):
    await eventually(
        lambda: peer in asterisk.act(Action="Getvar", Channel=leg.channel, Variable="BRIDGEPEER")
    )


def needs_macros(asterisk):
    if not asterisk.has_module("app_macro"):
        pytest.skip("macros left Asterisk in version 21")


def on_time(ended_us, deadline_us):
    """A busy machine makes a timer late, but never early."""
    return -100_000 < ended_us - deadline_us < 400_000


async def test_a_deadline_set_while_ringing_outlives_the_answer_and_the_connection(asterisk):
    asterisk.start(ring_seconds=1)
    async with watch(asterisk) as (switch, log):
        asterisk.call(MOBILE)
        [leg] = await eventually(lambda: log.legs)
        deadline_us = switch.now_us() + 2 * SECOND_US
        switch.set_deadline(leg, deadline_us)
        assert not leg.answered_us
        await eventually(lambda: asterisk.has_timer(leg.channel), "the timer")
    [call] = asterisk.wait_for_ends()
    assert on_time(round(call.ended * SECOND_US), deadline_us)


async def test_a_deadline_ends_a_ringing_leg_and_can_be_moved_or_cleared(asterisk):
    asterisk.start(ring_seconds=2)
    async with watch(asterisk) as (switch, log):
        for _ in range(3):
            asterisk.call(MOBILE, seconds=3.1)
        ringing, moved, cleared = [await eventually(lambda n=n: log.legs[n : n + 1]) for n in range(3)]
        now_us = switch.now_us()
        switch.set_deadline(ringing[0], now_us + 200_000)
        switch.set_deadline(moved[0], now_us + 3_500_000)
        switch.set_deadline(cleared[0], now_us + 3_500_000)
        await eventually(lambda: len(log.answers) == 2)
        switch.set_deadline(moved[0], now_us + 4_000_000)
        switch.clear_deadline(cleared[0])
        await eventually(lambda: len(log.ends) == 3)
        assert not switch.problem
    assert on_time(ringing[0].ended_us, now_us + 200_000)
    assert on_time(moved[0].ended_us, now_us + 4_000_000)
    assert cleared[0].ended_us - cleared[0].answered_us >= 3 * SECOND_US


async def test_a_refused_leg_is_busy_to_the_dialplan_so_no_other_trunk_is_tried(asterisk):
    failover = 'Dial(PJSIP/${EXTEN}@trunk)\n same => n,ExecIf($["${DIALSTATUS}" != "BUSY"]?Goto(1))\n'
    asterisk.edit("extensions.conf", "Dial(PJSIP/${EXTEN}@trunk)\n", failover)
    asterisk.start(ring_seconds=5)
    async with watch(asterisk) as (switch, log):
        asterisk.call(MOBILE)
        [leg] = await eventually(lambda: log.legs)
        switch.refuse(leg)
        await eventually(lambda: leg.origin in log.gone, "the caller to be hung up")
    assert log.legs == [leg]
    assert not leg.answered_us


@pytest.mark.parametrize("phone", [ASKING_PHONE, "1022", "1023"], ids=["plain", "freepbx-17", "freepbx-16"])
async def test_the_snippet_holds_the_grant_in_a_timer_that_can_be_extended(asterisk, phone):
    if phone == "1023":
        needs_macros(asterisk)
    asterisk.start()
    async with watch(asterisk) as (switch, log):
        log.verdict = Verdict(True, grant_seconds=1, max_seconds=600)
        left_alone = await next_billed(log, lambda: asterisk.call(MOBILE, phone=phone))
        began_us = left_alone.dialled_us if phone == ASKING_PHONE else left_alone.answered_us
        assert on_time(left_alone.ended_us, began_us + SECOND_US)
        [request] = log.requests
        assert (request.origin, request.parties.number, payer(request)) == (
            left_alone.origin,
            MOBILE,
            payer(left_alone),
        )

        asterisk.call(MOBILE, phone=phone)
        [extended] = await eventually(lambda: log.answers[1:])
        switch.set_deadline(extended, extended.answered_us + 1_500_000)
        await eventually(lambda: extended.ended_us)
        assert on_time(extended.ended_us, extended.answered_us + 1_500_000)

        log.verdict = Verdict(False, "no-credit")
        refused = asterisk.call(MOBILE, phone=phone)
        await eventually(lambda: refused.calls and refused.calls[0].refused)
        await eventually(lambda: log.requests[2].origin in log.gone)
        assert len(log.legs) == 2


def test_an_emergency_route_of_freepbx_passes_with_rater_down(asterisk):
    asterisk.start()
    assert asterisk.call(MOBILE, phone="1022").wait().refused
    assert asterisk.call("144", seconds=0.1, phone="1022").wait().answered


@pytest.mark.parametrize("when_down", ["allow", "refuse"])
def test_a_silent_server_counts_as_down_after_the_wait(asterisk, when_down):
    asterisk.edit("rater.conf", "RATER_WAIT_SECONDS=3", "RATER_WAIT_SECONDS=0.5")
    asterisk.start(when_down)
    with socket.create_server(("127.0.0.1", 4573)):
        began = time.time()
        call = asterisk.call(MOBILE, seconds=1.1, phone=ASKING_PHONE).wait()
    assert (call.answered if when_down == "allow" else call.refused) > began + 0.5
    if when_down == "allow":
        assert call.seconds >= 1  # the borrowed timer was given back


@pytest.mark.parametrize("lag_seconds", [0, 0.2])
async def test_whoever_forwards_or_transfers_pays_and_is_the_one_authorised(asterisk, lag_seconds):
    asterisk.start()
    async with slow_link(AMI_PORT, lag_seconds) as port, watch(asterisk, port=port) as (_, log):

        async def payer_of(number, **how):
            asked = len(log.requests)
            leg = await next_billed(log, lambda: asterisk.call(number, seconds=1, **how))
            assert leg.parties.number == MOBILE
            for request in log.requests[asked:]:
                assert (request.origin, payer(request)) == (leg.origin, payer(leg))
            return payer(leg)

        from_outside = {"phone": OUTSIDER, "port": INBOUND_PORT}
        assert await payer_of("0205550101", **from_outside) == ("", "", "0205550101")
        for behaviour in (forwarding(MOBILE), answering(transfer_to=MOBILE)):
            phones = [asterisk.listen(behaviour, port) for port in PHONE_PORTS.values()]
            assert await payer_of("1002") == ("globex", "1002", "1002")
            assert await payer_of("1004") == ("", "1004", "1004")  # never the caller's acme
            assert await payer_of("0205550100", **from_outside) == ("", "1004", "0205550100")
            assert await payer_of("0205550104", **from_outside) == ("globex", "1002", "0205550104")
            for phone in phones:
                phone.stop()
        assert len(log.requests) == 9


async def test_groups_queues_and_originates_name_their_payer(asterisk):
    asterisk.start()
    asterisk.listen(answering(ring_seconds=10), PHONE_PORTS["1004"])
    asterisk.listen(answering(), PHONE_PORTS["1002"])
    async with watch(asterisk) as (switch, log):
        for number in ("0205550102", "0205550103"):
            leg = await next_billed(log, lambda n=number: asterisk.call(n, 0.1, OUTSIDER, INBOUND_PORT))
            assert (leg.parties.number, payer(leg)) == (MOBILE, ("", "", number))
        leg = await next_billed(log, lambda: asterisk.call("603", 0.1))
        assert (leg.parties.number, payer(leg)) == (MOBILE, ("acme", "1001", "1001"))

        for first in ("PJSIP/1002", "Local/1002@office"):
            count = len(log.answers)
            asterisk.act(
                Action="Originate", Channel=first, Context="office", Exten=MOBILE, Priority=1, Async="yes"
            )
            [leg] = await eventually(lambda count=count: log.answers[count:])
            assert (leg.parties.number, leg.parties.account_code, leg.parties.endpoint) == (
                MOBILE,
                "globex",
                "1002",
            )
            switch.hang_up(leg)
            await eventually(lambda leg=leg: leg.ended_us)
    assert all(leg.parties.trunk for leg in log.legs)  # no first leg and no inbound call counts as on-net


async def test_an_attended_transfer_is_paid_by_the_phone_that_was_called(asterisk):
    asterisk.start()
    asterisk.listen(answering(), PHONE_PORTS["1002"])
    async with watch(asterisk) as (_, log):
        asterisk.call("1002")
        [on_net] = await eventually(lambda: log.answers)
        await in_a_bridge_with(asterisk, on_net, "PJSIP/1001")
        asterisk.act(Action="Atxfer", Channel=on_net.channel, Exten=MOBILE, Context="asking")
        [leg] = await eventually(lambda: log.answers[1:])
    assert (on_net.parties.trunk, on_net.parties.called_endpoint, payer(on_net)) == (
        "",
        "1002",
        ("acme", "1001", "1001"),
    )
    assert payer(leg) == payer(log.requests[0]) == ("globex", "1002", "1002")


async def test_a_transferred_conference_is_paid_by_whoever_transferred_it(asterisk):
    asterisk.start()
    for port in PHONE_PORTS.values():
        asterisk.listen(answering(), port)
    async with watch(asterisk) as (_, log):
        asterisk.call("1002")
        [on_net] = await eventually(lambda: log.answers)
        await in_a_bridge_with(asterisk, on_net, "PJSIP/1001")
        asterisk.act(Action="Originate", Channel="PJSIP/1004", Application="BridgeAdd", Data=on_net.channel)
        await in_a_bridge_with(asterisk, on_net, "PJSIP/1004")
        asterisk.act(Action="BlindTransfer", Channel=on_net.channel, Exten=MOBILE, Context="asking")
        [leg] = await eventually(lambda: log.answers[1:])
    assert payer(leg) == payer(log.requests[0]) == ("globex", "1002", "1002")


async def test_running_calls_are_picked_up_with_their_answer_time_and_number(asterisk):
    asterisk.start(ring_seconds=0.5)
    asterisk.listen(answering(), PHONE_PORTS["1004"])
    incoming = asterisk.call("0205550100", phone=OUTSIDER, port=INBOUND_PORT)
    asterisk.call(MOBILE, phone="1003")
    asterisk.act(
        Action="Originate", Channel="PJSIP/0201234567@trunk", Application="Wait", Data=60, Account="acme"
    )
    calls = {call.number: call for call in asterisk.wait_for_answers(2)}
    await eventually(lambda: incoming.calls and incoming.calls[0].answered)
    await asyncio.sleep(0.5)  # so that the answer time differs from the time of joining
    async with watch(asterisk) as (_, log):
        legs = {leg.parties.number: leg for leg in log.answers}
    assert legs.pop("0205550100").parties.direction == "in"
    assert legs.keys() == calls.keys()
    for number, leg in legs.items():
        assert leg.picked_up
        assert leg.answered_us / SECOND_US == pytest.approx(calls[number].answered, abs=0.3)
    assert payer(legs[MOBILE]) == ("", "1003", "1003")
    assert not legs[MOBILE].estimated
    assert legs["0201234567"].parties.account_code == "acme"


async def test_a_leg_that_was_transferred_before_we_joined_keeps_its_number(asterisk):
    asterisk.start()
    desk_phone = asterisk.listen(answering(), PHONE_PORTS["1004"])
    async with watch(asterisk) as (_, log):
        asterisk.call(MOBILE)
        [before] = await eventually(lambda: log.answers)
    transfer = {"Action": "BlindTransfer", "Channel": before.origin, "Context": "office", "Exten": "1004"}
    await eventually(lambda: "Success" in asterisk.act(**transfer))
    await eventually(lambda: desk_phone.calls and desk_phone.calls[0].answered)
    async with watch(asterisk) as (_, log):
        [leg] = log.answers
    assert (leg.id, leg.parties.number, leg.parties.account_code, leg.estimated) == (
        before.id,
        MOBILE,
        "acme",
        True,
    )


def test_inside_a_macro_a_silent_server_ends_the_call_whatever_the_setting(asterisk):
    needs_macros(asterisk)
    asterisk.edit("rater.conf", "RATER_WAIT_SECONDS=3", "RATER_WAIT_SECONDS=0.5")
    asterisk.start("allow")
    with socket.create_server(("127.0.0.1", 4573)):
        assert asterisk.call(MOBILE, seconds=0.1, phone="1023").wait().refused
    assert asterisk.call(MOBILE, seconds=0.1, phone="1023").wait().answered


async def failed_checks(asterisk, **overrides):
    findings = await diagnose(SwitchSettings(**asterisk.settings | overrides))
    assert overrides or all(finding.checked for finding in findings)
    return {finding.check: finding.mend for finding in findings if finding.mend}


async def test_the_doctor_passes_our_snippet_and_names_a_wrong_secret_or_trunk(asterisk):
    asterisk.start()
    assert await failed_checks(asterisk) == {}
    assert "secret" in (await failed_checks(asterisk, secret="wrong"))["login"]
    assert list(await failed_checks(asterisk, trunks=["carrier*"])) == ["trunks"]


async def test_missing_timestamps_and_events_are_named_by_the_doctor_and_by_the_adapter(asterisk):
    asterisk.edit("manager.conf", "timestampevents = yes", "")
    asterisk.edit("manager.conf", "read = call,dialplan", "read = system")
    asterisk.start()
    failed = await failed_checks(asterisk)
    assert failed.keys() == {"events", "event filter", "timestamps"}
    async with watch(asterisk, ping_seconds=0.1) as (switch, log):
        asterisk.call(MOBILE)
        await eventually(lambda: "read = call" in switch.problem)
        await eventually(lambda: log.answers, "the call to be found by a listing")


async def test_over_tls_the_certificate_is_checked(asterisk, tmp_path):
    certificate, key = tmp_path / "certificate.pem", tmp_path / "key.pem"
    request = shlex.split(
        "req -x509 -newkey rsa:2048 -nodes -subj /CN=pbx -addext subjectAltName=IP:127.0.0.1"
    )
    command = [require_program("openssl"), *request, "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    tls = f"tlsenable = yes\ntlsbindaddr = 127.0.0.1:5039\ntlscertfile = {certificate}\ntlsprivatekey = {key}"
    asterisk.edit("manager.conf", "port = 5038", f"port = 5038\n{tls}")
    asterisk.start()
    async with watch(asterisk, connect=False, tls=True, port=5039) as (switch, _):
        await eventually(lambda: "certificate" in switch.problem)
    async with watch(asterisk, tls=True, port=5039, tls_ca_file=str(certificate)) as (_, log):
        assert (await next_billed(log, lambda: asterisk.call(MOBILE, 0.1))).parties.number == MOBILE
