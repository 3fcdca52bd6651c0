"""Whether a call may go on, and for how long, at the edges. A second costs a cent, and a slice is 100 s."""

from decimal import Decimal

import pytest
from msgspec.structs import replace

from rater.carriers.costs import Costs
from rater.carriers.routes import Router, RoutingSettings
from rater.charging.granting import grant_offline
from rater.ledger.account import PlanPeriod
from rater.ledger.calls import authorisation_id
from rater.switch.settings import SwitchSettings, TrunkSettings
from tests.support.runtimes import write_plan
from tests.support.steps import CENT, INCOMING, NOON, OUT, RINGING, TALKING, Steps, at

ON_NET = '[[rate]]\non_net = "network"\nper_minute = "0.60"\n'


def routed(steps, cost, least_margin_percent=None):
    """The switch has the trunks `trunk`, which takes one call, and `spare`."""
    plan = write_plan(steps.plan.parent, cost)
    own = [
        TrunkSettings(name="trunk", cost_plan=plan, max_calls=1),
        TrunkSettings(name="spare", cost_plan=plan),
    ]
    switches = [
        SwitchSettings(name="pbx", trunk=own),
        SwitchSettings(name="other", trunk=[TrunkSettings(name="far", cost_plan=plan)]),
    ]
    routing = RoutingSettings(least_margin_percent=least_margin_percent)
    steps.rules.router = Router(Costs(steps.rules.catalog, switches), switches, routing)
    return steps


def trunks(grant):
    return [route.trunk for route in grant.routes]


def test_an_emergency_call_gets_every_trunk_of_its_switch_though_full_and_dear(tmp_path):
    steps = routed(Steps(tmp_path, 0, suspended="unpaid"), "9", least_margin_percent=Decimal(0))
    steps.rules.router.occupy("pbx:other", "trunk")
    found = steps.grant(replace(RINGING, parties=OUT.but(number="112")), undialled=True)
    assert (found.refusal, found.seconds) == ("", None)
    assert [(route.trunk, route.number) for route in found.routes] == [("trunk", "112"), ("spare", "112")]


def test_a_call_that_asks_again_does_not_fill_its_own_trunk(tmp_path):
    steps, call = routed(Steps(tmp_path), "0.10"), replace(RINGING, source="api")
    steps.rules.router.occupy(call.id, "trunk")
    assert trunks(steps.grant(call)) == ["trunk", "spare"]
    assert trunks(steps.grant(replace(call, id="pbx:b"))) == ["spare"]


@pytest.mark.parametrize("source", ["live", "api"])
def test_the_least_margin_refuses_a_new_call_and_never_ends_one_that_is_up(tmp_path, source):
    steps, up = Steps(tmp_path, 10_000), replace(TALKING, source=source)
    steps.grant(up)
    routed(steps, "0.61", least_margin_percent=Decimal(0))
    assert steps.grant(replace(RINGING, id="pbx:new", source=source)).refusal == "low-margin"
    renewed = steps.grant(up, 100)
    assert (renewed.refusal, renewed.seconds, renewed.routes) == ("", 200, None)
    assert steps.grant(replace(up, id="pbx:found"), picked_up=True).refusal == ""


def test_a_call_that_is_found_up_while_the_store_is_down_is_not_held_to_the_least_margin(tmp_path):
    steps = routed(Steps(tmp_path), "0.61", least_margin_percent=Decimal(0))
    steps.rules.accounts = {"acme": steps.wallet.account}
    refusals = [grant_offline(steps.rules, TALKING, NOON, up, False).refusal for up in (True, False)]
    assert refusals == ["", "low-margin"]


def test_a_call_that_takes_no_carrier_is_not_held_to_the_least_margin(tmp_path):
    steps = routed(Steps(tmp_path, more=INCOMING + ON_NET), "0.61", least_margin_percent=Decimal(0))
    for parties in (OUT.but(direction="in"), OUT.but(trunk="", called_endpoint="1002", on_net="network")):
        assert steps.grant(replace(RINGING, id=f"pbx:{parties.direction}", parties=parties)).refusal == ""


def test_a_prepaid_call_that_is_allowed_while_the_store_is_down_has_its_routes(tmp_path):
    steps = routed(Steps(tmp_path, 0), "0.10")
    steps.rules.accounts, steps.rules.settings.store_down = {"acme": steps.wallet.account}, "allow"
    assert trunks(grant_offline(steps.rules, RINGING, NOON, False, True)) == ["trunk", "spare"]


def test_an_incoming_leg_that_was_heard_of_before_its_channel_asked_stays_a_call(tmp_path):
    steps = Steps(tmp_path, 10_000, INCOMING)
    leg = replace(TALKING, id="pbx:phone", parties=OUT.but(direction="in"))
    steps.grant(leg)
    steps.grant(replace(leg, id=authorisation_id("pbx", "phone", "in")), undialled=True)
    assert (list(steps.wallet.reservations), steps.wallet.authorisations) == ([leg.id], {})
    assert steps.wallet.reserved_nanos == 100 * CENT


@pytest.mark.parametrize(("source", "alive_us"), [("live", 0), ("api", at(7))])
def test_only_a_call_over_http_shows_life_by_asking(tmp_path, source, alive_us):
    """A watched call that had such a sign would be taken for ended while its switch still lists it."""
    steps = Steps(tmp_path)
    assert steps.grant(replace(TALKING, source=source), 7).seconds is None
    assert steps.wallet.reservations[TALKING.id].alive_us == alive_us


def test_a_call_takes_credit_from_ringing_ones_only_once_it_is_short(tmp_path):
    steps = Steps(tmp_path, 50)
    assert [steps.grant(TALKING, seconds).lacks for seconds in (0, 50)] == [set(), {"balance"}]


def test_a_new_limit_that_just_covers_the_time_talked_is_granted_and_no_more(tmp_path):
    steps = Steps(tmp_path)
    steps.grant(TALKING)
    steps.change(credit_limit_nanos=50 * CENT)
    found = steps.grant(TALKING, 50)
    assert (found.refusal, found.seconds, found.shortage) == ("", 50, "limit-reached")


def test_an_account_is_closed_from_the_very_moment_of_its_end(tmp_path):
    assert Steps(tmp_path, end_us=NOON).grant(RINGING).refusal == "suspended"
    assert Steps(tmp_path, end_us=NOON + 1).grant(RINGING).refusal == ""


@pytest.mark.parametrize(("nanos", "refusal"), [(0, "no-credit"), (1, "")])
def test_an_empty_balance_does_not_buy_the_cheapest_second(tmp_path, nanos, refusal):
    steps = Steps(tmp_path, 0)
    steps.change(plans=[PlanPeriod(write_plan(tmp_path, "0.00000006", "1/1", places=9), 0)])
    steps.wallet.post("topup", nanos, "", NOON)
    assert steps.grant(RINGING).refusal == refusal


@pytest.mark.parametrize(("cents", "seconds"), [(500, 200), (499, 100 + (100 + 299 // 3) // 4)])
def test_a_whole_slice_is_granted_while_it_costs_at_most_its_share_of_the_credit(tmp_path, cents, seconds):
    """The second slice costs 1.00, and a lone call's share is a quarter. Past it, a second costs 3 cents."""
    steps = Steps(tmp_path, 10_000, 'tiers = [{ after_seconds = 200, per_minute = "1.80" }]')
    assert steps.grant(TALKING).seconds == 100
    steps.wallet.post("adjustment", (cents - 10_000) * CENT, "", NOON)
    assert steps.grant(TALKING, 100).seconds == seconds


def test_a_slice_is_a_share_of_what_is_left_after_tax(tmp_path):
    """6.00 buy 480 seconds, of which 100 are talked."""
    steps = Steps(tmp_path, 600, head="vat_percent = 25")
    steps.post_fees(NOON)
    assert steps.grant(TALKING).seconds == 100
    assert steps.grant(TALKING, 100).seconds == 100 + 380 // 4
