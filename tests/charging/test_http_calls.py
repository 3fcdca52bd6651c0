from asyncio import sleep
from pathlib import Path

import msgspec
import pytest

from rater.accounts import accounts
from rater.accounts.lines import LineChange, change_line
from rater.errors import ConflictError, StoreDownError
from rater.ledger.keys import shared_key
from rater.units.times import format_time, now_us
from rater.web.http_switch import RemoteCall, RemoteEnd
from tests.support.deployments import on_every_deployment
from tests.support.model_world import in_world
from tests.support.runtimes import FIXED, GERMANY, add_account, add_line, balance, write_plan

pytestmark = on_every_deployment
CALL = {"id": "abc@proxy", "number": FIXED, "account": "acme"}


@in_world
async def test_a_remote_call_is_granted_renewed_and_charged_once(world):
    runtime = world.runtime
    runtime.settings.charging.slice_seconds = 60
    await add_account(runtime, write_plan(world.folder, "1.00"), credit="2")
    http = (await world.start()).http
    first = await http.authorise(RemoteCall(**CALL))
    assert (first.granted_seconds, first.max_seconds) == (60, 120)
    answered = CALL | {"answer": format_time(now_us())}
    grants = []
    for wait in (1, 50, 0, 60):
        await sleep(wait)
        grants.append((await http.authorise(RemoteCall(**answered))).granted_seconds)
    assert grants == [60, 120, 120, 120]
    for _ in range(2):
        await http.end(RemoteEnd(**answered, seconds=121))
    assert [(cdr.quantity, cdr.waived, cdr.billed) for cdr in await world.cdrs()] == [(121, 1, 120)]
    assert await balance(runtime) == 0
    with pytest.raises(ConflictError, match="has ended"):
        await http.authorise(RemoteCall(**CALL))


@in_world
async def test_a_client_that_falls_silent_is_estimated_and_its_late_report_corrects_that(world):
    runtime = world.runtime
    await add_account(runtime, write_plan(world.folder, "1.00"), credit="2")
    http = (await world.start()).http
    answered = CALL | {"answer": format_time(now_us() - 5_000_000)}
    await http.authorise(RemoteCall(**answered))
    await sleep(220)
    assert [(cdr.estimated, cdr.billed) for cdr in await world.cdrs()] == [(True, 60)]
    await http.end(RemoteEnd(**answered, seconds=42))
    assert [(cdr.estimated, cdr.quantity) for cdr in await world.cdrs()] == [(False, 42)]


@in_world
async def test_the_payer_stays_when_its_endpoint_is_handed_on_during_the_call(world):
    runtime, plan = world.runtime, write_plan(world.folder, "1.00")
    for name, endpoint in (("acme", "1001"), ("globex", "2001")):
        await add_account(runtime, plan, name, credit="10")
        await add_line(runtime, "desk", account=name, endpoints=[endpoint])
    http, other = (await world.start()).http, (await world.start()).http
    call = {"id": "abc", "number": FIXED, "endpoint": "1001", "answer": format_time(now_us())}
    await http.authorise(RemoteCall(**call))
    for name, endpoint in (("acme", "1009"), ("globex", "1001")):
        await change_line(runtime, name, "desk", LineChange(endpoints=[endpoint]))
    await sleep(1)
    await other.end(RemoteEnd(**call, seconds=30))
    assert [cdr.account for cdr in await world.cdrs()] == ["acme"]


@in_world
async def test_the_payer_that_release_1_noted_stays(world):
    for name in ("acme", "globex"):
        await add_account(world.runtime, write_plan(world.folder, "1.00"), name, credit="10")
    await add_line(world.runtime, "desk", account="globex", endpoints=["1001"])
    await world.store.run([("SET", shared_key("payer:api/calls:abc"), msgspec.msgpack.encode(["acme", ""]))])
    http = (await world.start()).http
    await http.end(RemoteEnd(id="abc", number=FIXED, endpoint="1001", answer=now_us() // 10**6, seconds=30))
    assert [cdr.account for cdr in await world.cdrs()] == ["acme"]


@in_world
async def test_a_call_allowed_in_an_outage_is_owed_in_full(world):
    world.settings.charging.store_down = "allow"
    await add_account(world.runtime, write_plan(world.folder, "1.00"), credit="1")
    daemon = await world.start()
    daemon.store.down = True
    answered = CALL | {"answer": format_time(now_us())}
    assert (await daemon.http.authorise(RemoteCall(**answered))).allowed
    await daemon.http.end(RemoteEnd(**answered, seconds=240))
    daemon.store.down = False
    await sleep(3)
    assert [cdr.quantity for cdr in await world.cdrs()] == [240]


@in_world
async def test_an_emergency_call_waits_for_nothing(world):
    http, asked_us = world.add_daemon().http, now_us()
    assert (await http.authorise(RemoteCall(id="help", number="112"))).allowed
    assert now_us() == asked_us


@in_world
async def test_a_reloaded_tariff_leaves_a_running_call_at_its_price(world):
    plan = write_plan(world.folder, "0.10")
    await add_account(world.runtime, plan, credit="10")
    http = (await world.start()).http
    answered = CALL | {"answer": format_time(now_us())}
    await http.authorise(RemoteCall(**answered))
    Path(plan).write_text(Path(plan).read_text().replace('"0.10"', '"0.500"'))
    assert (await world.runtime.publisher.publish_changed([plan])).published == [plan]
    await sleep(30)
    await http.end(RemoteEnd(**answered, seconds=30))
    assert [cdr.amount_nanos for cdr in await world.cdrs()] == [100_000_000]


@in_world
async def test_with_only_the_archive_down_calls_with_credit_begin_go_on_and_are_charged(world):
    world.settings.charging.slice_seconds = 60
    await add_account(world.runtime, write_plan(world.folder, "1.00"), credit="10")
    first, second = await world.start(), await world.start()

    def down(cdr_id):
        raise StoreDownError("the archive is down")

    for daemon in (first, second):
        daemon.runtime.archive.get = down
    assert (await first.http.authorise(RemoteCall(**CALL))).granted_seconds == 60
    answered = CALL | {"answer": format_time(now_us())}
    await sleep(50)
    assert (await second.http.authorise(RemoteCall(**answered))).granted_seconds == 120
    await sleep(20)
    await first.http.end(RemoteEnd(**answered, seconds=70))
    assert await balance(world.runtime) == 8


@in_world
async def test_with_the_store_down_a_running_call_keeps_the_time_that_it_has(world):
    await add_account(world.runtime, write_plan(world.folder, "1.00"), credit="100")
    daemon = await world.start()
    answered = CALL | {"answer": format_time(now_us())}
    for request in (CALL, answered):
        await daemon.http.authorise(RemoteCall(**request))
    daemon.store.down = True
    await sleep(290)
    verdict = await daemon.http.authorise(RemoteCall(**answered))
    assert (verdict.allowed, verdict.reason, verdict.granted_seconds) == (True, "store-down", 300)
    assert not (await daemon.http.authorise(RemoteCall(**CALL | {"id": "new"}))).allowed


@in_world
async def test_a_daemon_forgets_a_call_that_went_on_at_another_and_never_renews_it_unasked(world):
    await add_account(world.runtime, write_plan(world.folder, "1.00"), credit="100")
    first, second = await world.start(), await world.start()
    await first.http.authorise(RemoteCall(**CALL))
    await second.http.end(RemoteEnd(**CALL, seconds=0))
    await accounts.change_account(world.runtime, "acme", accounts.AccountChange(max_calls=5))
    await sleep(5)
    assert await world.cdrs() == []
    await sleep(1200)
    assert not first.charger.calls


@in_world
async def test_a_refused_second_number_does_not_refuse_the_third(world):
    await add_account(world.runtime, write_plan(world.folder, "1.00", "1/1"), credit="20")
    http = (await world.start()).http
    verdicts = [
        await http.authorise(RemoteCall(id="x", number=n, account="acme")) for n in (FIXED, GERMANY, FIXED)
    ]
    assert [each.reason for each in verdicts] == ["", "no-price", ""]


@in_world
async def test_two_daemons_agree_after_a_resume(world):
    await add_account(world.runtime, write_plan(world.folder, "1.00", "1/1"), credit="20")
    a, b = (await world.start()).http, (await world.start()).http
    call = RemoteCall(id="x", number=FIXED, account="acme")
    await a.authorise(call)
    await accounts.change_account(world.runtime, "acme", accounts.AccountChange(suspended="oops"))
    await a.authorise(call)
    await accounts.change_account(world.runtime, "acme", accounts.AccountChange(suspended=""))
    assert [(await each.authorise(call)).reason for each in (b, a)] == ["", ""]


@in_world
async def test_the_emergency_flag_counts_on_a_later_request(world):
    await add_account(world.runtime, write_plan(world.folder, "1.00", "1/1"), credit="20")
    a, b = (await world.start()).http, (await world.start()).http
    await a.authorise(RemoteCall(id="x", number=FIXED, account="acme"))
    call = RemoteCall(id="x", number=GERMANY, account="acme", emergency=True)
    assert [(await each.authorise(call)).reason for each in (b, a)] == ["", ""]


@in_world
async def test_in_an_outage_a_grant_that_has_run_out_is_not_given_again(world):
    await add_account(world.runtime, write_plan(world.folder, "1.00", "1/1"), credit="200")
    a, b = await world.start(), await world.start()
    call = RemoteCall(id="x", number=FIXED, account="acme", answer=format_time(now_us()))
    first = (await a.http.authorise(call)).granted_seconds
    await sleep(first - 5)
    second = (await b.http.authorise(call)).granted_seconds
    await sleep(20)
    a.store.down = True
    verdict = await a.http.authorise(call)
    assert second > first
    assert (verdict.allowed, verdict.reason) == (False, "store-down")


@pytest.mark.parametrize("asked_first", [False, True])
@in_world
async def test_an_hour_that_is_reported_is_owed_whatever_the_credit(world, asked_first):
    await add_account(world.runtime, write_plan(world.folder, "1.00"), credit="1" if asked_first else "0")
    http, call = (await world.start()).http, CALL | {"answer": format_time(now_us())}
    if asked_first:
        await http.authorise(RemoteCall(**call))
    await sleep(3600)  # one that asked is closed by estimate meanwhile
    await world.runtime.exporter.drain()
    await http.end(RemoteEnd(**call, seconds=3600))
    await sleep(5)
    assert [(cdr.quantity, cdr.waived, cdr.amount_nanos) for cdr in await world.cdrs()] == [
        (3600, 0, 60 * 10**9)
    ]
    assert await balance(world.runtime) == (-59 if asked_first else -60)


@pytest.mark.parametrize("later", [False, True])
@pytest.mark.parametrize(
    "other",
    [{"account": "globex"}, {"number": "0102030406"}, {"answer": "2026-01-05T10:00:00Z"}, {"seconds": 600}],
)
@in_world
async def test_a_used_id_is_refused_for_another_call(world, other, later):
    plan = write_plan(world.folder, "1.00")
    for name in ("acme", "globex"):
        await add_account(world.runtime, plan, name, credit="10")
    a, b = (await world.start()).http, (await world.start()).http
    end = CALL | {"answer": format_time(now_us() - 60_000_000), "seconds": 60}
    await a.end(RemoteEnd(**end))
    if later:
        await world.let_the_store_forget()
        await world.runtime.ledger.store.run([("DEL", shared_key("said:api/calls:abc@proxy"))])
    with pytest.raises(ConflictError, match="was used for a call with another"):
        await b.end(RemoteEnd(**end | other))
    await b.end(RemoteEnd(**end))
    assert [(cdr.account, cdr.quantity) for cdr in await world.cdrs()] == [("acme", 60)]


@pytest.mark.parametrize("other", [{"account": "x"}, {"number": GERMANY}, {"answer": "2026-01-05T10:00:00Z"}])
@in_world
async def test_the_id_of_a_running_call_is_refused_for_another_but_not_for_an_emergency(world, other):
    await add_account(world.runtime, write_plan(world.folder, "1.00"), credit="10")
    a, b = (await world.start()).http, (await world.start()).http
    call = CALL | {"answer": format_time(now_us())}
    await a.authorise(RemoteCall(**call))
    with pytest.raises(ConflictError, match="was used"):
        await b.authorise(RemoteCall(**call | other))
    assert (await b.authorise(RemoteCall(**call | other | {"number": "112"}))).allowed
    assert (await a.authorise(RemoteCall(**call))).allowed


@in_world
async def test_two_calls_with_one_id_in_an_outage_are_both_charged_once(world):
    await add_account(world.runtime, write_plan(world.folder, "1.00"), credit="10")
    daemon = await world.start()
    daemon.store.down = True
    for ago in (300, 100, 300, 100):
        answer = (now_us() // 10**9 * 1000) - 1000 - ago
        await daemon.http.end(RemoteEnd(**CALL, answer=answer, seconds=60))
    daemon.store.down = False
    await world.let_the_store_forget()
    assert not daemon.runtime.late.waiting_batches
    assert [cdr.quantity for cdr in await world.cdrs()] == [60, 60]
    assert await balance(world.runtime) == 8


@pytest.mark.parametrize(("shift", "seconds"), [(-50, 30), (20, 30), (None, 30), (None, 0)])
@in_world
async def test_the_end_goes_by_its_seconds(world, shift, seconds):
    await add_account(world.runtime, write_plan(world.folder, "0.60", "1/1"), credit="10")
    http, answer = (await world.start()).http, now_us() // 10**6
    await http.authorise(RemoteCall(**CALL, answer=answer))
    await sleep(70)
    await http.end(RemoteEnd(**CALL, answer="" if shift is None else answer + shift, seconds=seconds))
    assert [cdr.quantity for cdr in await world.cdrs()] == [seconds] * bool(seconds)
    assert await balance(world.runtime) * 100 == 1000 - seconds


@in_world
async def test_a_grant_also_comes_as_seconds_from_now(world):
    await add_account(world.runtime, write_plan(world.folder, "1.00"), credit="1")
    http = (await world.start()).http
    assert (await http.authorise(RemoteCall(**CALL))).remaining_seconds == 60
    call = RemoteCall(**CALL, answer=format_time(now_us()))
    await sleep(20.5)
    verdict = await http.authorise(call)
    assert (verdict.granted_seconds, verdict.remaining_seconds) == (60, 39)


@pytest.mark.parametrize("reason", ["operator", "suspended"])
@in_world
async def test_a_hangup_or_a_suspension_reaches_a_call_at_its_next_request_to_any_daemon(world, reason):
    await add_account(world.runtime, write_plan(world.folder, "1.00"), credit="10")
    a, b = await world.start(), await world.start()
    call = CALL | {"answer": format_time(now_us())}
    await a.http.authorise(RemoteCall(**call))
    if reason == "operator":
        await a.charger.used_ids.hang_up("api/calls:abc@proxy")
    else:
        await accounts.change_account(world.runtime, "acme", accounts.AccountChange(suspended="unpaid"))
    await sleep(30)
    verdict = await b.http.authorise(RemoteCall(**call))
    assert (verdict.allowed, verdict.reason) == (False, reason)
    await b.http.end(RemoteEnd(**call, seconds=30))
    assert [cdr.quantity for cdr in await world.cdrs()] == [30]
