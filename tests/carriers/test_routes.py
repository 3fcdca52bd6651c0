"""Least-cost routes, from the dialplan's question and over HTTP. Time is virtual."""

from asyncio import sleep
from decimal import Decimal

import pytest

from rater.carriers.settings import RoutingSettings
from rater.finance.routing import find_routes
from rater.rating.parties import Parties
from rater.switch.settings import SwitchSettings, TrunkSettings
from rater.web.http_switch import RemoteCall
from tests.support.model_world import in_world
from tests.support.runtimes import FIXED, MOBILE, add_account, use, write_plan

# By trunk: its prices, and its other settings.
CARRIERS = {
    "short-prefix": ('to = "+31"\nper_minute = "0.05"', {"number_format": "e164", "technical_prefix": "77"}),
    "set-up-fee": ('to = "+316"\nper_minute = "0.01"\nsetup = "0.06"\nincrement = "1/1"', {}),
    "no-mobiles": (
        'to = "+31"\nper_minute = "0.02"\n[[rate]]\nto = "+316"\nunpriced = true',
        {"max_calls": 1},
    ),
}


async def routed(world, sell="0.10", more="", terms=None, priority=0, **routing):
    trunks = []
    for name, (rates, keys) in CARRIERS.items():
        (plan := world.folder / f"{name}.toml").write_text(f'currency = "EUR"\n[[rate]]\n{rates}\n')
        trunks.append(TrunkSettings(name=name, cost_plan=str(plan), **keys))
    trunks[1].priority = priority
    world.settings.switch = [SwitchSettings(name="pbx", trunk=trunks)]
    world.settings.routing = RoutingSettings(**routing)
    await add_account(world.runtime, write_plan(world.folder, sell, more=more), **terms or {})
    return await world.start()


async def trunks(daemon, number, origin="asker"):
    verdict = await daemon.authorise(origin, number)
    return [route.trunk for route in verdict.routes] if verdict.allowed else verdict.reason


@in_world
async def test_each_carrier_is_priced_by_its_own_prefix_and_gets_the_number_in_its_own_form(world):
    daemon = await routed(world)
    found = await find_routes(daemon.runtime, MOBILE, "acme")
    assert [(route.trunk, route.cost, route.number) for route in found.routes] == [
        ("short-prefix", "0.0500", "7731612345678"), ("set-up-fee", "0.0700", MOBILE),
    ]  # fmt: skip
    assert [each.trunk for each in found.left_out] == ["no-mobiles"]
    assert (
        await daemon.http.authorise(RemoteCall(id="1", number=MOBILE, account="acme"))
    ).routes == found.routes


@pytest.mark.parametrize("settings", [{"reference_seconds": 120}, {"priority": -1}])
@in_world
async def test_a_longer_reference_call_or_a_priority_changes_the_order(world, settings):
    assert await trunks(await routed(world, **settings), MOBILE) == ["set-up-fee", "short-prefix"]


@in_world
async def test_a_full_trunk_is_left_out_from_the_question_until_the_hangup(world):
    daemon = await routed(world)
    assert await trunks(daemon, FIXED, "first") == ["no-mobiles", "short-prefix"]
    assert await trunks(daemon, FIXED, "second") == ["short-prefix"]
    call = world.switch.dial(
        FIXED, origin="first", parties=Parties(number=FIXED, trunk="no-mobiles", account_code="acme")
    )
    await sleep(60)
    assert await trunks(daemon, FIXED) == ["short-prefix"]
    world.switch.hang_up(call)
    await sleep(1)
    assert await trunks(daemon, FIXED) == ["no-mobiles", "short-prefix"]


@pytest.mark.parametrize(
    ("least", "expected"),
    [("30", ["short-prefix", "set-up-fee"]), ("30.01", ["short-prefix"]), ("50.01", "low-margin")],
)
@in_world
async def test_the_least_margin_drops_routes_and_refuses_a_call_with_none(world, least, expected):
    assert await trunks(await routed(world, least_margin_percent=Decimal(least)), MOBILE) == expected


@in_world
async def test_bundles_and_emergency_calls_are_exempt_and_no_dialplan_is_needed(world):
    bundle = '[[rate]]\nclass = "mobile"\nto = "+316"\nper_minute = "0.01"\n'
    bundle += '[bundle.m]\nminutes = 9\ncovers = ["mobile"]\n'
    daemon = await routed(world, "0.01", bundle, least_margin_percent=Decimal(0))
    assert await trunks(daemon, MOBILE) == ["short-prefix", "set-up-fee"]
    assert await trunks(daemon, "112") == list(CARRIERS)
    calls = [
        world.switch.dial(FIXED, parties=Parties(number=FIXED, trunk=trunk, account_code="acme"))
        for trunk in ("short-prefix", "no-cost-plan")
    ]
    await sleep(1)
    assert [call.ended_by for call in calls] == ["command", ""]


@in_world
async def test_routes_are_given_while_the_store_is_down(world):
    world.settings.charging.store_down = "allow"
    daemon = await routed(world, terms={"credit": "5"})
    daemon.store.down = True
    assert await trunks(daemon, MOBILE) == ["short-prefix", "set-up-fee"]


@in_world
async def test_a_bundle_that_is_used_up_is_no_longer_exempt_and_a_call_with_no_price_is(world):
    bundle = '[bundle.m]\nminutes = 1\ncovers = ["national"]\n'
    daemon = await routed(world, "0.01", bundle, least_margin_percent=Decimal(0))
    await use(world.runtime, "2026-03-01T12:00Z", FIXED, 60)
    assert await trunks(daemon, MOBILE) == "low-margin"
    assert (await daemon.authorise("asker", "+31612345678", "nobody")).routes
