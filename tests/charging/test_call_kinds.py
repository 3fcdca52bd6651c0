"""Incoming, internal and emergency calls. Time is virtual, so `sleep` takes none."""

from asyncio import sleep

import pytest

from rater.accounts import accounts
from rater.offline.rerate import rerate_cdrs
from rater.rating.parties import Parties
from rater.records.search import CdrFilter
from rater.switch.legs import CallRequest
from rater.units.times import format_time, now_us
from rater.web.http_switch import RemoteCall, RemoteEnd
from tests.support.model_world import in_world
from tests.support.runtimes import FIXED, MOBILE, add_account, add_line, amount, balance, write_plan

OURS = "0205551001"
INCOMING = Parties(direction="in", number=OURS, caller=MOBILE, trunk="trunk")


async def owner(world, price="1.00", more="", **terms):
    rate = f'[[rate]]\nname = "In"\ndirection = "in"\nper_minute = "{price}"\n' if price else ""
    await add_account(world.runtime, write_plan(world.folder, "0.10", more=rate + more), **terms)
    await add_line(world.runtime, "1001", numbers=[OURS])
    return await world.start()


async def answered(world, parties):
    call = world.switch.dial(parties.number, parties=parties)
    await sleep(1)
    world.switch.answer(call)
    await sleep(0.1)
    return call


def ask(daemon, origin, parties=INCOMING):
    return daemon.charger.authorise(CallRequest(switch="pbx", origin=origin, parties=parties))


@in_world
async def test_an_incoming_call_at_one_a_started_minute_is_refused_on_half_of_that(world):
    daemon = await owner(world, credit="0.50")
    assert (await ask(daemon, "caller")).reason == "no-credit"
    call = await answered(world, INCOMING)
    assert (call.answered_us, call.ended_by) == (0, "command")
    verdict = await daemon.http.authorise(RemoteCall(id="1", number=OURS, direction="in"))
    assert (verdict.allowed, verdict.reason) == (False, "no-credit")


@pytest.mark.parametrize("asks_first", [True, False])
@in_world
async def test_an_incoming_call_is_reserved_for_once_and_cut_with_its_credit(world, asks_first):
    daemon = await owner(world, credit="1.00")
    if asks_first:
        assert (await ask(daemon, "leg0")).grant_seconds == 60
    call = world.switch.dial(OURS, parties=INCOMING)
    assert call.id == "leg0"
    await sleep(0.5)
    if not asks_first:
        assert (await ask(daemon, call.id)).grant_seconds == 60
    world.switch.answer(call)
    await sleep(100)
    (cdr,) = await world.cdrs()
    assert (cdr.direction, cdr.line, cdr.caller, cdr.quantity, amount(cdr)) == ("in", "1001", MOBILE, 60, 1)
    assert "came in to a number of this account" in cdr.payer_reason


@pytest.mark.parametrize("cdrs", [True, False])
@pytest.mark.parametrize("price", ["0", ""])
@in_world
async def test_an_incoming_call_that_is_free_or_unpriced_is_never_refused(world, price, cdrs):
    world.settings.charging.free_incoming_cdrs = cdrs
    daemon = await owner(world, price, credit="0", suspended="unpaid", bars=["all"], max_calls=1)
    assert (await ask(daemon, "caller")).allowed
    calls = [await answered(world, parties) for parties in (INCOMING, INCOMING, INCOMING.but(number=FIXED))]
    daemon.store.down = True
    calls.append(await answered(world, INCOMING))
    await sleep(1000)
    daemon.store.down = False
    assert not any(call.ended_us for call in calls)
    for call in calls:
        world.switch.hang_up(call)
    await sleep(30)
    assert [(cdr.status, amount(cdr)) for cdr in await world.cdrs()] == [("rated", 0)] * (3 if cdrs else 0)
    assert not daemon.charger.calls


@in_world
async def test_a_bar_on_all_outgoing_calls_spares_an_incoming_one_which_uses_its_bundle(world):
    bundle = '[bundle.received]\nminutes = 1\ncovers = ["incoming"]\n'
    await owner(world, more=bundle, credit="1", bars=["all"])
    await answered(world, INCOMING.but(caller=""))
    await sleep(200)
    assert [(cdr.quantity, amount(cdr), cdr.caller) for cdr in await world.cdrs()] == [(120, 1, "")]


@in_world
async def test_an_incoming_call_over_http_is_charged_to_the_owner_of_the_number(world):
    daemon = await owner(world, credit="5")
    call = {"id": "1", "number": OURS, "caller": MOBILE, "direction": "in", "answer": format_time(now_us())}
    assert (await daemon.http.authorise(RemoteCall(**call))).allowed
    await daemon.http.end(RemoteEnd(**call, seconds=30))
    nobodys = call | {"id": "2", "number": FIXED}
    assert (await daemon.http.authorise(RemoteCall(**nobodys))).allowed
    await daemon.http.end(RemoteEnd(**nobodys, seconds=30))
    assert [(cdr.account, amount(cdr)) for cdr in await world.cdrs()] == [("acme", 1)]


@in_world
async def test_internal_calls_do_not_count_towards_max_calls(world):
    daemon = await owner(world, credit="5", max_calls=1)
    colleague = Parties(number="1002", called_endpoint="1002", endpoint="1001")
    calls = [await answered(world, colleague), await world.call(), await answered(world, colleague)]
    assert (await ask(daemon, "caller", colleague)).allowed
    assert not any(call.ended_us for call in calls)
    assert (await world.call()).ended_by == "command"


@pytest.mark.parametrize("account", ["acme", "nobody"])
@pytest.mark.parametrize(
    ("number", "passed"), [("0201234567", True), ("144", True), ("+31112", False), ("0112", False)]
)
@in_world
async def test_an_emergency_call_is_never_refused_cut_or_charged(world, account, number, passed):
    world.settings.charging.unknown_account = "refuse"
    await owner(world, credit="0")
    call = await answered(
        world, Parties(number=number, trunk="trunk", account_code=account, emergency=passed)
    )
    await accounts.change_account(world.runtime, "acme", accounts.AccountChange(suspended="unpaid"))
    await sleep(500)
    assert not call.ended_us
    world.switch.hang_up(call)
    await sleep(1)
    assert [(cdr.status, amount(cdr)) for cdr in await world.cdrs()] == [("rated", 0)]
    assert [new async for _, new, _ in rerate_cdrs(world.runtime, CdrFilter(), False)] == [None]


@in_world
async def test_a_redirected_call_is_priced_at_the_number_that_answered(world):
    await add_account(world.runtime, "allbest/per-minute", credit="5")
    await world.start()
    call = world.switch.dial(FIXED)
    await sleep(1)
    call.number = MOBILE
    world.switch.answer(call)
    await sleep(30)
    world.switch.hang_up(call)
    await sleep(1)
    assert [(cdr.number, cdr.amount) for cdr in await world.cdrs()] == [("+31612345678", "0.12")]


@in_world
async def test_a_timer_that_the_switch_lost_is_set_again_at_once(world):
    daemon = await owner(world, credit="0.10")
    call = await world.call()
    await sleep(5)
    daemon.store.down = True
    world.switch.set_timer(call.id, 0)
    daemon.link.carry("timer_lost", call)
    await sleep(0.01)
    daemon.kill()
    await sleep(100)
    assert call.seconds == pytest.approx(60, abs=0.01)


@in_world
async def test_an_answered_call_is_never_estimated_at_less_than_its_first_second(world):
    daemon = await owner(world, credit="5")
    call = await world.call()
    await sleep(0.05)
    daemon.kill()
    world.switch.hang_up(call)
    await world.start()
    assert [(cdr.quantity, cdr.estimated) for cdr in await world.cdrs()] == [(1, True)]
    assert str(await balance(world.runtime)) == "4.90"


@in_world
async def test_a_leg_that_another_party_sends_on_is_theirs_and_loses_the_first_payers_timer(world):
    await owner(world, credit="0.10")
    await add_account(world.runtime, "allbest/per-minute", "globex")
    await add_line(world.runtime, "2001", account="globex")
    call = world.switch.dial(FIXED, parties=Parties(number=FIXED, trunk="trunk", endpoint="1001"))
    await sleep(1)
    call.parties = call.parties.but(number=MOBILE, endpoint="2001")
    world.switch.answer(call)
    await sleep(199.5)
    world.switch.hang_up(call)
    await sleep(1)
    assert [(cdr.account, cdr.quantity) for cdr in await world.cdrs()] == [("globex", 200)]
