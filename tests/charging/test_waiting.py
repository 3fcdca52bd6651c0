"""A call's money when a switch, the store or the archive is slow or silent. A second costs a cent."""

from asyncio import sleep
from decimal import Decimal

import pytest

from rater.accounts.accounts import CapTerms
from rater.accounts.views import show_account
from rater.errors import StoreDownError
from rater.units.times import format_time, now_us
from rater.web.http_switch import RemoteCall
from tests.support.model_world import in_world
from tests.support.runtimes import FIXED, add_account, amount, balance, write_plan


async def started(world, **terms):
    world.settings.charging.slice_seconds = 20
    await add_account(world.runtime, write_plan(world.folder, "0.60", "1/1"), **terms)
    return await world.start()


async def reserved(world):
    return Decimal((await show_account(world.runtime, "acme")).reserved)


def break_archive(daemon):
    """Gives the function that mends it."""

    def down(cdr_id):
        raise StoreDownError("the archive is down")

    daemon.runtime.archive.get = down
    return lambda: delattr(daemon.runtime.archive, "get")


@pytest.mark.parametrize(("gap", "kept"), [(False, "0"), (True, "0.20")])
@in_world
async def test_an_unused_authorisation_is_freed_unless_its_call_may_have_been_dialled_unseen(
    world, gap, kept
):
    daemon = await started(world, credit="10")
    await daemon.authorise("caller", FIXED)
    if gap:
        daemon.link.drop()
    await sleep(14)
    assert await reserved(world) == Decimal("0.20")
    await sleep(2)
    assert await reserved(world) == Decimal(kept)


@pytest.mark.parametrize(("policy", "seconds"), [("refuse", None), ("allow", 20)])
@in_world
async def test_a_store_that_is_too_slow_counts_as_down_at_the_dialplans_deadline(world, policy, seconds):
    world.settings.charging.store_down = policy
    daemon = await started(world, credit="10")
    commit, asked_us = daemon.store.commit, now_us()

    async def slow(calls):
        await sleep(2)
        return await commit(calls)

    daemon.store.commit = slow
    verdict = await daemon.authorise("caller", FIXED)
    assert (verdict.allowed, verdict.grant_seconds) == (policy == "allow", seconds)
    assert now_us() - asked_us == pytest.approx(1_000_000, abs=5000)


@pytest.mark.parametrize(
    "terms", [{"credit": "0.05"}, {"caps": [CapTerms(amount="0.05")]}], ids=["credit", "cap"]
)
@in_world
async def test_a_call_whose_timer_never_fires_is_hung_up_at_the_end_of_its_money(world, terms):
    daemon = await started(world, **terms)
    daemon.link.set_deadline = lambda leg, deadline_us: None
    call = await world.call()
    await sleep(7)
    assert call.ended_by == "command"
    assert 5 <= call.seconds < 5.2
    assert [amount(cdr) for cdr in await world.cdrs()] == [Decimal("0.05")]


@in_world
async def test_a_hangup_that_the_switch_ignores_is_sent_again_and_the_rest_is_not_charged(world):
    daemon = await started(world, credit="0.05")
    daemon.link.set_deadline = lambda leg, deadline_us: None
    daemon.link.hang_up = lambda leg: delattr(daemon.link, "hang_up")
    call = await world.call()
    await sleep(9)
    assert 7 <= call.seconds < 7.2
    assert await balance(world.runtime) == 0


@in_world
async def test_a_call_with_credit_is_renewed_and_never_hung_up_by_the_backstop(world):
    await started(world, credit="10")
    call = await world.call(seconds=45)
    assert (call.ended_by, await balance(world.runtime)) == ("party", Decimal("9.55"))


@in_world
async def test_a_call_that_only_the_archive_knows_as_charged_gets_no_new_credit(world):
    daemon = await started(world, credit="10")
    call = await world.call(seconds=3)
    daemon.kill()
    await world.let_the_store_forget()
    daemon = await world.start()
    call.ended_us = 0
    daemon.link.carry("answered", call)
    await sleep(1)
    assert (await reserved(world), daemon.charger.calls) == (0, {})
    call.ended_us = call.answered_us + 3_000_000
    daemon.link.carry("ended", call)
    await sleep(1)
    assert await balance(world.runtime) == Decimal("9.97")


@pytest.mark.parametrize(("answered", "allowed"), [(False, True), (True, False)])
@in_world
async def test_with_the_archive_down_only_a_call_not_yet_made_counts_as_new(world, answered, allowed):
    daemon = await started(world, credit="10")
    break_archive(daemon)
    answer = format_time(now_us()) if answered else ""
    verdict = await daemon.http.authorise(RemoteCall(id="a", number=FIXED, account="acme", answer=answer))
    assert (verdict.allowed, await reserved(world)) == (allowed, Decimal("0.20") * allowed)


@in_world
async def test_an_old_leg_gets_no_credit_until_the_archive_can_say_that_it_is_new(world):
    daemon = await started(world, credit="10")
    mend, links = break_archive(daemon), world.switch.links[:]
    world.switch.links.clear()
    call = world.switch.dial(FIXED)
    world.switch.links += links
    call.dialled_us -= 100_000_000
    daemon.link.carry("dialled", call)
    await sleep(1)
    assert (call.ended_by, await reserved(world)) == ("command", 0)
    mend()
    assert await world.cdrs() == []
