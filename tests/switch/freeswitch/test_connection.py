"""Connecting, losing the link, and catching up."""

import pytest

from rater.switch.freeswitch.diagnose import diagnose
from rater.units.times import SECOND_US, now_us
from tests.support.programs import free_port
from tests.support.waiting import eventually


@pytest.mark.parametrize("form", ["plain", "json"])
async def test_a_call_is_reported_with_the_switchs_times(sim, attach, form):
    sim.form = form
    _, sink = await attach()
    call = sim.dial("0612345678", account="acme")
    sim.answer(call)
    sim.hang_up(call)
    (leg,) = await eventually(lambda: sink.billed)
    assert (leg.id, leg.origin, leg.parties.account_code, leg.picked_up) == (
        call.id,
        call.origin,
        "acme",
        False,
    )
    assert (leg.answered_us, leg.ended_us) == (call.answered_us, call.ended_us)


async def test_running_calls_are_reported_before_the_first_listing(sim, attach):
    talking, ringing = sim.dial("0612345678", account="acme"), sim.dial("0201234567", account="globex")
    sim.answer(talking, ago_us=90 * SECOND_US)
    _, sink = await attach()
    assert (sink.by_id.keys(), sink.answers) == ({talking.id, ringing.id}, [sink.by_id[talking.id]])
    leg = sink.by_id[talking.id]
    assert (leg.answered_us, leg.parties.account_code, leg.picked_up) == (talking.answered_us, "acme", True)
    assert sink.listings[0] == {talking.id, talking.origin, ringing.id, ringing.origin}


async def test_what_happened_while_the_link_was_down_is_made_good(sim, attach):
    adapter, sink = await attach()
    ends, answers = sim.dial("0612345678"), sim.dial("0201234567")
    await eventually(lambda: len(sink.by_id) == 2)
    sim.drop_link()
    sim.hang_up(ends)
    sim.answer(answers)
    await eventually(lambda: len(sink.listings) == 2)
    assert ends.id not in sink.listings[1]
    assert sink.by_id[answers.id].answered_us == answers.answered_us
    assert (adapter.reconnects, adapter.restarts, adapter.problem) == (1, 0, "")


async def test_a_restart_is_noticed_and_its_calls_are_not_listed(sim, attach):
    adapter, sink = await attach()
    sim.answer(sim.dial("0612345678"))
    await eventually(lambda: sink.by_id)
    sim.restart()
    await eventually(lambda: len(sink.listings) == 2)
    assert (adapter.restarts, sink.listings[1]) == (1, set())


async def test_a_lost_hangup_is_found_by_the_next_listing(sim, attach):
    _, sink = await attach(listing_seconds=0.05)
    call = sim.dial("0612345678")
    await eventually(lambda: call.id in sink.listings[-1])
    sim.hang_up(call, lose_event=True)
    await eventually(lambda: call.id not in sink.listings[-1])
    assert sink.gone == [call.origin]


async def test_a_call_that_the_switchs_list_lacks_is_not_taken_for_gone(sim, attach):
    _, sink = await attach(listing_seconds=0.05)
    call = sim.dial("0612345678")
    sim.unlisted = {call.id, call.origin}
    await eventually(lambda: sink.by_id)
    sink.listings.clear()
    await eventually(lambda: len(sink.listings) >= 3)
    assert all(call.id in listing for listing in sink.listings)


async def test_a_stale_row_in_the_switchs_list_is_dropped_after_one_listing(sim, attach):
    sim.stale_rows = {"ghost"}
    _, sink = await attach(listing_seconds=0.05)
    await eventually(lambda: len(sink.listings) >= 3)
    assert sink.listings[:3] == [{"ghost"}, set(), set()]


async def test_with_no_list_of_channels_no_leg_is_given_up(sim, attach):
    sim.denied = {"show"}
    adapter, sink = await attach(wait=False)
    await eventually(lambda: "-nosql" in adapter.problem)
    assert (adapter.connected, sink.listings) == (True, [])


async def test_a_leg_whose_parents_events_never_come_gets_its_payer_by_asking(sim, attach):
    _, sink = await attach()
    sim.on_dial = lambda call, every=sim.on_dial: "Content-Length" + every(call).split("Content-Length")[-1]
    call = sim.dial("0612345678", account="acme")
    await eventually(lambda: sink.by_id)
    assert sink.payers[call.id] == ("acme", "1001", "1001")


async def test_an_answer_in_a_damaged_frame_is_found_on_the_same_connection(sim, attach):
    adapter, sink = await attach(ping_seconds=0.05)
    call = sim.dial("0612345678")
    sim.on_answer = lambda call, whole=sim.on_answer: whole(call)[:100]
    sim.answer(call)
    await eventually(lambda: sink.answers)
    assert (adapter.skipped_events, adapter.reconnects) == (1, 0)


async def test_a_damaged_reply_ends_in_a_new_connection(sim, attach):
    adapter, sink = await attach(ping_seconds=0.05, timeout_seconds=0.5)
    (client,) = sim.connections
    client.say = lambda text, say=client.say: say("rubbish\n\n")
    await eventually(lambda: len(sink.listings) > 1 and adapter.connected)
    assert adapter.reconnects >= 1 and adapter.skipped_events


async def test_a_frozen_switch_is_noticed(sim, attach):
    adapter, _ = await attach(ping_seconds=0.05, timeout_seconds=0.3)
    sim.freeze()
    await eventually(lambda: "frozen" in adapter.problem and not adapter.connected)
    sim.thaw()
    await eventually(lambda: adapter.connected and not adapter.problem)


async def test_a_switch_whose_heartbeat_stops_is_connected_to_again(sim, attach, caplog):
    adapter, _ = await attach(ping_seconds=0.05)
    sim.heartbeat(interval_seconds=1)
    await eventually(lambda: adapter.reconnects)
    assert any("HEARTBEAT" in getattr(record, "problem", "") for record in caplog.records)


async def test_the_clock_is_the_switchs(sim, attach):
    sim.skew_us = -3600 * SECOND_US
    adapter, _ = await attach()
    assert abs(now_us() - 3600 * SECOND_US - adapter.now_us()) < 30 * SECOND_US
    assert 0 < adapter.heard_us <= sim.now_us()


async def test_a_question_that_queued_does_not_put_the_clock_ahead(sim, attach):
    adapter, _ = await attach(ping_seconds=0.05)
    sim.freeze()
    await eventually(lambda: sim.connections[0].unread)
    frozen_us, heard_us = now_us(), adapter.heard_us
    await eventually(lambda: now_us() > frozen_us + SECOND_US)
    sim.skew_us = 20_000  # FreeSWITCH's clock moves in such steps
    sim.thaw()
    sim.connections[0].flush()
    sim.freeze()
    await eventually(lambda: adapter.heard_us > heard_us or sim.connections[0].unread)
    assert adapter.now_us() - sim.now_us() < SECOND_US // 2


@pytest.mark.parametrize(
    ("fault", "words"),
    [("password", "refused the password"), ("acl", "apply-inbound-acl"), ("port", "cannot connect")],
)
async def test_a_switch_that_turns_us_away_is_explained(sim, attach, fault, words):
    settings = {"password": {"secret": "not-this"}, "port": {"port": free_port()}}.get(fault, {})
    if fault == "acl":
        sim.refuse_by_acl()
    adapter, _ = await attach(wait=False, **settings)
    await eventually(lambda: words in adapter.problem)
    assert not adapter.connected and "not-this" not in adapter.problem
    (finding,) = await diagnose(sim.settings(**settings))
    assert not finding.ok and words in finding.detail + finding.mend


async def test_diagnosis_passes_a_sound_switch_and_names_each_fault(sim):
    assert all(finding.ok for finding in await diagnose(sim.settings()))
    sim.denied, sim.skew_us = {"show", "sched_api"}, 60 * SECOND_US
    findings = await diagnose(sim.settings(trunks=["carrier*"]))
    assert {finding.check for finding in findings if not finding.ok} == {
        "clock",
        "channels",
        "timers",
        "trunks",
    }
