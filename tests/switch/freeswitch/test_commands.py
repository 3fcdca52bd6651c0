"""Deadlines in the switch's scheduler, and ending calls."""

import pytest

from rater.switch.legs import Leg
from rater.units.times import SECOND_US
from tests.support.waiting import eventually


async def dial(sim, sink, **options):
    call = sim.dial("0612345678", **options)
    await eventually(lambda: call.id in sink.by_id)
    return call, sink.by_id[call.id]


def holds_only(sim, call, deadline_us):
    tasks = [task for task in sim.tasks.values() if task[0] == f"rater-{call.id}"]
    return len(tasks) == 1 and abs(call.deadline_us - deadline_us) <= SECOND_US // 2


def watch_deadlines(sim):
    seen, set_timer = [], sim.set_timer
    sim.set_timer = lambda call, deadline_us: (seen.append(deadline_us), set_timer(call, deadline_us))
    return seen


async def test_renewals_leave_one_timer_near_the_deadline_and_never_none(sim, attach):
    adapter, sink = await attach()
    call, leg = await dial(sim, sink, grant_seconds=30)
    seen = watch_deadlines(sim)
    for seconds in (60.0, 90.24, 120.5, 150.76, 45.99):
        deadline_us = call.dialled_us + int(seconds * SECOND_US)
        adapter.set_deadline(leg, deadline_us)
        await eventually(lambda deadline_us=deadline_us: holds_only(sim, call, deadline_us))
    assert 0 not in seen


async def test_the_dialplans_own_tasks_are_left(sim, attach):
    adapter, sink = await attach()
    call, leg = await dial(sim, sink)
    theirs = sim.add_task(call.id, sim.now_us() // SECOND_US + 3600, call.id)
    adapter.set_deadline(leg, sim.now_us() + 60 * SECOND_US)
    adapter.set_deadline(leg, sim.now_us() + 90 * SECOND_US)
    adapter.clear_deadline(leg)
    await eventually(lambda: f"sched_del rater-{call.id}" in sim.commands)
    assert list(sim.tasks) == [theirs]


async def test_a_new_daemon_replaces_the_timer_of_the_one_before(sim, attach):
    first, sink = await attach()
    call, leg = await dial(sim, sink)
    first.set_deadline(leg, sim.now_us() + 60 * SECOND_US)
    await eventually(lambda: call.deadline_us)
    sink.task.cancel()
    second, sink = await attach()
    deadline_us = sim.now_us() + 120 * SECOND_US
    second.set_deadline(sink.by_id[call.id], deadline_us)
    await eventually(lambda: holds_only(sim, call, deadline_us))


async def test_two_daemons_leave_one_timer_and_no_gap(sim, attach):
    (one, sink), (other, _) = await attach(), await attach()
    call, leg = await dial(sim, sink, grant_seconds=30)
    seen = watch_deadlines(sim)
    for turn, adapters in enumerate([(one, other), (other,), (one,), (other, one)], start=1):
        deadline_us = call.dialled_us + turn * 60 * SECOND_US
        for adapter in adapters:
            adapter.set_deadline(leg, deadline_us)
        await eventually(lambda deadline_us=deadline_us: holds_only(sim, call, deadline_us))
    assert 0 not in seen


async def test_the_switch_cuts_the_call_with_no_daemon(sim, attach):
    adapter, sink = await attach()
    call, leg = await dial(sim, sink)
    adapter.set_deadline(leg, sim.now_us() + 2 * SECOND_US)
    await eventually(lambda: call.deadline_us)
    sink.task.cancel()
    assert await eventually(lambda: call.ended_by) == "timer"


async def test_a_deadline_that_has_passed_cuts_at_once(sim, attach):
    adapter, sink = await attach()
    call, leg = await dial(sim, sink)
    adapter.set_deadline(leg, sim.now_us() - 5 * SECOND_US)
    assert await eventually(lambda: call.ended_by) == "command"


async def test_a_deadline_that_passes_on_its_way_to_the_switch_still_cuts(sim, attach):
    adapter, sink = await attach()
    call, leg = await dial(sim, sink)
    adapter.set_deadline(leg, sim.now_us() + 60 * SECOND_US)
    sim.skew_us = 100 * SECOND_US
    assert await eventually(lambda: call.ended_by) == "command"


@pytest.mark.parametrize("lose_event", [False, True])
async def test_no_task_outlives_its_call(sim, attach, lose_event):
    _, sink = await attach(listing_seconds=0.05 if lose_event else 60)
    call, _ = await dial(sim, sink, grant_seconds=3600)
    sim.hang_up(call, lose_event=lose_event)
    await eventually(lambda: not sim.tasks)


async def test_commands_given_while_down_are_never_sent(sim, attach):
    adapter, sink = await attach()
    call, leg = await dial(sim, sink)
    sim.accepting = False
    sim.drop_link()
    await eventually(lambda: not adapter.connected)
    adapter.set_deadline(leg, sim.now_us() + 60 * SECOND_US)
    adapter.hang_up(leg)
    sim.accepting = True
    await eventually(lambda: len(sink.listings) == 2)
    assert (call.deadline_us, call.ended_us) == (0, 0)


async def test_a_burst_of_commands_leaves_the_switch_pauses_in_which_to_send_events(sim, attach):
    adapter, _ = await attach(ping_seconds=60)
    sim.commands.clear()
    unread, read = [], sim.read
    sim.read = lambda client: (unread.append(client.unread.count(b"\n\n")), read(client))
    for serial in range(1000):
        adapter.hang_up(Leg(id=f"leg{serial}", switch="pbx1"))
    await eventually(lambda: len(sim.commands) == 1000)
    assert max(unread) <= 100


async def test_a_timer_waits_neither_for_another_nor_for_the_connection_that_has_the_events(sim, attach):
    adapter, sink = await attach(ping_seconds=60)
    [events] = sim.connections
    (_, stuck), (call, leg) = await dial(sim, sink), await dial(sim, sink)
    adapter.clear_deadline(leg)
    await eventually(lambda: len(sim.connections) == 2 and adapter._commands._open_links)
    read = sim.read
    sim.read = lambda client: client is events or stuck.id.encode() in client.unread or read(client)
    deadline_us = sim.now_us() + 60 * SECOND_US
    for each in (stuck, leg):
        adapter.set_deadline(each, deadline_us)
    await eventually(lambda: holds_only(sim, call, deadline_us), timeout=5)
    assert (len(sim.tasks), adapter.reconnects) == (1, 0)


async def test_timers_use_the_first_connection_if_the_switch_takes_no_other(sim, attach):
    adapter, sink = await attach()
    call, leg = await dial(sim, sink)
    sim.accepting = False
    for seconds in (60, 120):
        deadline_us = sim.now_us() + seconds * SECOND_US
        adapter.set_deadline(leg, deadline_us)
        await eventually(lambda deadline_us=deadline_us: holds_only(sim, call, deadline_us))


@pytest.mark.parametrize("ours_is_first", [False, True])
async def test_the_snippets_timer_for_an_incoming_call_gives_way_to_ours(sim, attach, ours_is_first):
    adapter, sink = await attach()
    call, leg = await dial(sim, sink)
    deadline_us = sim.now_us() + 60 * SECOND_US
    if ours_is_first:
        adapter.set_deadline(leg, deadline_us)
        await eventually(lambda: sim.tasks)
    sim.add_task(f"rater_first-{call.id}", sim.now_us() // SECOND_US + 30, call.id)
    if not ours_is_first:
        adapter.set_deadline(leg, deadline_us)
    await eventually(lambda: len(sim.tasks) == 1 and holds_only(sim, call, deadline_us))


async def test_a_switch_with_no_scheduler_is_a_problem(sim, attach):
    sim.denied = {"sched_api"}
    adapter, sink = await attach()
    _, leg = await dial(sim, sink)
    adapter.set_deadline(leg, sim.now_us() + 60 * SECOND_US)
    await eventually(lambda: "mod_commands" in adapter.problem)


async def test_refusing_ends_the_caller_first(sim, attach):
    adapter, sink = await attach()
    call, leg = await dial(sim, sink)
    adapter.refuse(leg)
    await eventually(lambda: call.ended_us)
    assert next(c for c in sim.commands if "uuid_kill" in c) == f"uuid_kill {call.origin} CALL_REJECTED"


@pytest.mark.parametrize("text", ["x\n\napi status", "x y", "${status()}", "x;;status", "'x'", ""])
async def test_a_callers_text_never_enters_a_command(sim, attach, text):
    adapter, _ = await attach(ping_seconds=60)
    sim.commands.clear()
    leg = Leg(id=text, origin=text, switch="pbx1")
    adapter.set_deadline(leg, sim.now_us() + 60 * SECOND_US)
    for command in (adapter.clear_deadline, adapter.hang_up, adapter.refuse):
        command(leg)
    adapter.hang_up(Leg(id="last", switch="pbx1"))
    await eventually(lambda: sim.commands)
    assert sim.commands == ["uuid_kill last ALLOTTED_TIMEOUT"]
