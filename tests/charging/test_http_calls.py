from asyncio import sleep

import pytest

from rater.accounts.lines import LineChange, change_line
from rater.errors import ConflictError
from rater.units.times import format_time, now_us
from rater.web.remote_calls import RemoteCall, RemoteEnd, authorise, end_call
from tests.support.model_world import in_world
from tests.support.runtimes import FIXED, add_account, add_line, balance, write_plan

CALL = {"id": "abc@proxy", "number": FIXED, "account": "acme"}


@in_world
async def test_a_remote_call_is_granted_renewed_and_charged_once(world):
    runtime = world.runtime
    runtime.settings.charging.slice_seconds = 60
    await add_account(runtime, write_plan(world.folder, "1.00"), credit="2")
    first = await authorise(runtime, RemoteCall(**CALL))
    assert (first.granted_seconds, first.max_seconds) == (60, 120)
    answered = CALL | {"answer": format_time(now_us())}
    grants = []
    for wait in (1, 50, 0, 60):
        await sleep(wait)
        grants.append((await authorise(runtime, RemoteCall(**answered))).granted_seconds)
    assert grants == [60, 120, 120, 120]
    for _ in range(2):
        await end_call(runtime, RemoteEnd(**answered, seconds=121))
    assert [cdr.quantity for cdr in await world.cdrs()] == [120]
    assert await balance(runtime) == 0
    with pytest.raises(ConflictError, match="has ended"):
        await authorise(runtime, RemoteCall(**CALL))


@in_world
async def test_a_client_that_falls_silent_is_estimated_and_its_late_report_corrects_that(world):
    runtime = world.runtime
    await add_account(runtime, write_plan(world.folder, "1.00"), credit="2")
    await world.start()
    answered = CALL | {"answer": format_time(now_us() - 5_000_000)}
    await authorise(runtime, RemoteCall(**answered))
    await sleep(220)
    assert [(cdr.estimated, cdr.billed) for cdr in await world.cdrs()] == [(True, 60)]
    await end_call(runtime, RemoteEnd(**answered, seconds=42))
    assert [(cdr.estimated, cdr.quantity) for cdr in await world.cdrs()] == [(False, 42)]


@in_world
async def test_the_payer_stays_when_its_endpoint_is_handed_on_during_the_call(world):
    runtime, plan = world.runtime, write_plan(world.folder, "1.00")
    for name, endpoint in (("acme", "1001"), ("globex", "2001")):
        await add_account(runtime, plan, name, credit="10")
        await add_line(runtime, "desk", account=name, endpoints=[endpoint])
    call = {"id": "abc", "number": FIXED, "endpoint": "1001", "answer": format_time(now_us())}
    await authorise(runtime, RemoteCall(**call))
    for name, endpoint in (("acme", "1009"), ("globex", "1001")):
        await change_line(runtime, name, "desk", LineChange(endpoints=[endpoint]))
    await runtime.directory.sync()
    await end_call(runtime, RemoteEnd(**call, seconds=30))
    assert [cdr.account for cdr in await world.cdrs()] == ["acme"]


@in_world
async def test_a_call_allowed_in_an_outage_is_owed_in_full(world):
    world.settings.charging.store_down = "allow"
    await add_account(world.runtime, write_plan(world.folder, "1.00"), credit="1")
    daemon = await world.start()
    daemon.store.down = True
    answered = CALL | {"answer": format_time(now_us())}
    assert (await authorise(daemon.runtime, RemoteCall(**answered))).allowed
    await end_call(daemon.runtime, RemoteEnd(**answered, seconds=240))
    daemon.store.down = False
    await sleep(3)
    assert [cdr.quantity for cdr in await world.cdrs()] == [240]


@in_world
async def test_an_emergency_call_waits_for_nothing(world):
    asked_us = now_us()
    assert (await authorise(world.runtime, RemoteCall(id="help", number="112"))).allowed
    assert now_us() == asked_us
