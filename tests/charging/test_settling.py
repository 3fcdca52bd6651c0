"""Which seconds of a live call are charged, and what it reserves meanwhile. Time is virtual."""

from asyncio import sleep
from decimal import Decimal

import pytest

from rater.accounts.accounts import CapTerms
from rater.accounts.views import show_account
from rater.units.times import format_time, now_us
from rater.web.http_switch import RemoteCall, RemoteEnd
from tests.support.model_world import in_world
from tests.support.runtimes import FIXED, add_account, amount, balance, write_plan

POOL = '[bundle.pool]\nminutes = 1\ncovers = ["national"]\n'


async def answered_over_http(world, more="", increment="1/1", **terms):
    """At a cent a second, with slices of 100 s. Gives the daemon, the call and its first verdict."""
    world.settings.charging.slice_seconds = 100
    await add_account(world.runtime, write_plan(world.folder, "0.60", increment, more=more), **terms)
    http = (await world.start()).http
    call = {"id": "abc", "account": "acme", "number": FIXED}
    await http.authorise(RemoteCall(**call))
    call["answer"] = format_time(now_us())
    return http, call, await http.authorise(RemoteCall(**call))


@pytest.mark.parametrize(("seconds", "charged"), [(100, 100), (101, 100), (102, 100), (103, 103)])
@in_world
async def test_two_seconds_past_the_grant_are_the_cut_and_more_are_talk(world, seconds, charged):
    http, call, verdict = await answered_over_http(world, credit="100")
    assert verdict.granted_seconds == 100
    await http.end(RemoteEnd(**call, seconds=seconds))
    assert await balance(world.runtime) == 100 - Decimal(charged) / 100


@pytest.mark.parametrize(
    ("policy", "seconds", "charged"),
    [("refuse", 500, 540), ("allow", 500, 540), ("allow", 122, 120), ("allow", 123, 180)],
)
@in_world
async def test_talk_past_the_credit_is_owed_but_for_the_moment_of_a_cut(world, policy, seconds, charged):
    world.settings.charging.store_down = policy
    http, call, verdict = await answered_over_http(world, increment="120/60", credit="1.20")
    assert verdict.granted_seconds == 120
    await http.end(RemoteEnd(**call, seconds=seconds))
    assert [amount(cdr) for cdr in await world.cdrs()] == [Decimal(charged) / 100]


@pytest.mark.parametrize(
    ("terms", "more", "longest"),
    [
        ({"credit": "1.37"}, "", 137),
        ({"credit": "0.01"}, "", 1),
        ({"credit": "1", "credit_limit": "2"}, "", 300),
        ({"credit": "5", "caps": [CapTerms(amount="2", period="day")]}, "", 200),
        ({"credit": "2", "caps": [CapTerms(amount="5", period="day")]}, "", 200),
        ({"credit": "1"}, POOL, 160),
        ({"credit": "0"}, POOL, 60),
        ({}, POOL + 'when_empty = "block"', 60),
    ],
    ids=lambda value: "pool" if isinstance(value, str) and value else None,
)
@in_world
async def test_the_longest_call_is_what_bundles_credit_and_caps_allow_together(world, terms, more, longest):
    _, _, verdict = await answered_over_http(world, more, **terms)
    assert verdict.max_seconds == longest


@pytest.mark.parametrize(
    ("terms", "more", "left_for_another"),
    [
        ({"credit": "50"}, "", 4900),
        ({"caps": [CapTerms(amount="50", period="day")]}, "", 4900),
        ({"credit": "0"}, POOL.replace("= 1", "= 100"), 5900),
    ],
    ids=["balance", "cap", "bundle"],
)
@in_world
async def test_a_running_call_keeps_its_slice_from_others_until_it_ends(world, terms, more, left_for_another):
    http, call, _ = await answered_over_http(world, more, **terms)
    another = RemoteCall(id="other", account="acme", number=FIXED)
    assert (await http.authorise(another)).max_seconds == left_for_another
    await http.end(RemoteEnd(**call, seconds=10))
    assert (await http.authorise(another)).max_seconds == left_for_another + 90


@in_world
async def test_a_silent_call_is_charged_up_to_its_last_request_and_not_for_its_whole_slice(world):
    http, call, _ = await answered_over_http(world, credit="100")
    await sleep(80)
    await http.authorise(RemoteCall(**call))
    assert (await show_account(world.runtime, "acme")).reserved == "1.00"
    await sleep(400)
    assert [(cdr.estimated, cdr.quantity) for cdr in await world.cdrs()] == [(True, 81)]


@in_world
async def test_an_end_with_a_later_answer_is_charged_for_its_own_seconds(world):
    _, call, _ = await answered_over_http(world, credit="100")
    await sleep(9.5)
    later = call | {"answer": format_time(now_us())}
    await (await world.start()).http.end(RemoteEnd(**later, seconds=20))
    assert await balance(world.runtime) == Decimal("99.80")
