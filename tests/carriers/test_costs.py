from datetime import date
from decimal import Decimal

import pytest

from rater.carriers.costs import Costs
from rater.carriers.exchange import ExchangeRateSettings
from rater.errors import NoPriceError, RaterError
from rater.pricing.usage import Usage
from rater.runtime.settings import load_settings
from rater.switch.settings import SwitchSettings, TrunkSettings
from rater.tariff.catalog import Catalog
from rater.units.times import parse_time
from tests.support.carriers import carrier_plan


def switch(name="pbx1", **plans):
    return SwitchSettings(name=name, trunk=[TrunkSettings(name=k, cost_plan=v) for k, v in plans.items()])


def call(number="+31612345678", seconds=61, at="2026-03-02T10:00Z"):
    return Usage(parse_time(at, "at"), number, seconds)


def usd_in_eur(rate, since=None):
    return ExchangeRateSettings(source="USD", target="EUR", rate=Decimal(rate), since=since)


def test_a_cost_follows_the_carriers_own_prefixes_increments_and_rounding(tmp_path):
    costs = Costs(Catalog(), [switch(a=carrier_plan(tmp_path))])
    cost = costs.cost("pbx1", "A", call())
    # 66 s at 0.0333 is 0.03663, which this carrier rounds up.
    assert (cost.amount, cost.currency, cost.billed, cost.prefix) == ("0.0367", "EUR", 66, "+316")
    assert costs.cost("pbx1", "a", call("+31201234567", 5)).amount == "0.0050"


@pytest.mark.parametrize(
    ("trunk", "number", "reason"),
    [
        ("b", "+31612345678", "has no cost_plan"),
        ("a", "+4930123456", "no price"),
        ("gone", "+316", "cannot be"),
    ],
)
def test_an_unknown_cost_is_never_zero(tmp_path, trunk, number, reason):
    costs = Costs(Catalog(), [switch(a=carrier_plan(tmp_path), gone=str(tmp_path / "gone.toml"))])
    with pytest.raises(NoPriceError, match=reason):
        costs.cost("pbx1", trunk, call(number))


def test_a_row_with_no_switch_gets_a_cost_only_if_the_switches_agree(tmp_path):
    one, other = carrier_plan(tmp_path), carrier_plan(tmp_path, "other")
    costs = Costs(Catalog(), [switch(a=one, b=one), switch("pbx2", a=other, b=one)])
    assert (costs.tariff("pbx2", "a").name, costs.tariff("", "b").name) == (other, one)
    with pytest.raises(NoPriceError, match="different cost plans"):
        costs.tariff("", "a")


def test_a_whole_technology_costs_only_the_trunks_that_nothing_else_names(tmp_path):
    costs = Costs(Catalog(), [switch(**{"DAHDI/*": carrier_plan(tmp_path)})])
    assert costs.cost("pbx1", "i1", call()).amount == "0.0367"
    with pytest.raises(NoPriceError):
        costs.tariff("pbx1", "trunk-sip")


def test_another_currency_converts_exactly_by_the_rate_of_the_day(tmp_path):
    rates = [usd_in_eur("0.95", date(2026, 3, 2)), usd_in_eur("0.9137", date(2026, 1, 1))]
    costs = Costs(Catalog(), [switch(a=carrier_plan(tmp_path, currency="USD"))], rates)
    assert costs.cost("", "a", call(at="2026-03-01T23:59:59Z"), "EUR").amount == "0.03353279"
    assert costs.cost("", "a", call(at="2026-03-02T00:00Z"), "EUR").amount == "0.034865"
    assert costs.exchange.convert(95, "EUR", "USD", call().start_us) == 100
    with pytest.raises(NoPriceError, match="from USD to EUR for 2025-12-31"):
        costs.cost("", "a", call(at="2025-12-31T12:00Z"), "EUR")


RATE = '[[exchange_rate]]\nfrom = "usd"\nto = "EUR"\n'


def test_the_settings_keep_a_rate_exact_and_find_the_plan_beside_them(tmp_path):
    (tmp_path / "rater.toml").write_text(
        f'{RATE}rate = 0.1\nsince = 2026-01-01\n[[switch]]\nname = "s"\nsecret = "x"\n'
        '[[switch.trunk]]\nname = "a"\ncost_plan = "carrier.toml"\n'
    )
    settings = load_settings(tmp_path / "rater.toml")
    assert settings.exchange_rate == [usd_in_eur("0.1", date(2026, 1, 1))]
    assert settings.switch[0].trunk[0].cost_plan == str(tmp_path / "carrier.toml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rate = 0", "what 1 USD is in EUR"),
        ("rate = nan", "what 1 USD is in EUR"),
        ("rate = 1e999999", "what 1 USD is in EUR"),
        (f"rate = 1\n{RATE}rate = 2", "exchange_rate #2.*already"),
    ],
)
def test_a_bad_rate_is_refused(tmp_path, text, message):
    (tmp_path / "rater.toml").write_text(RATE + text)
    with pytest.raises(RaterError, match=message):
        load_settings(tmp_path / "rater.toml")
