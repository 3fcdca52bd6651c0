"""Costs on the CDRs that accounts are charged for, their alert, and the margins."""

import json
from asyncio import to_thread
from decimal import Decimal

import pytest

from rater.carriers.losses import LossWatch
from rater.finance.audit import audit
from rater.monitoring.metrics import Metrics
from rater.rating.cdr import Cdr
from rater.runtime.runtime import Runtime
from rater.runtime.settings import load_settings
from tests.support.carriers import carrier_plan, invoke, write_settings
from tests.support.runtimes import add_account, all_alerts, all_cdrs, balance, write_plan

GROSS = 'currency = "EUR"\ncountry = "NL"\nvat_percent = 25\nprices_include_vat = true\n'
GROSS += '[[rate]]\nname = "All"\nto = "+31"\nper_minute = "0.04"\n'


@pytest.fixture
async def site(tmp_path):
    write_settings(tmp_path, carrier_plan(tmp_path))
    async with Runtime.open(load_settings()) as runtime:
        await add_account(runtime, write_plan(tmp_path, "0.10"))
        yield runtime


async def rater(*words):
    outcome = await to_thread(invoke, *words)
    assert outcome.status == 0, outcome.stderr
    return outcome


async def charge(*rows):
    """Each row is an account, a number, seconds and a trunk."""
    with open("usage.csv", "w") as file:
        file.write("start,account,number,quantity,trunk\n")
        file.writelines(f"2026-03-02T23:{2 * n:02}Z,{row}\n" for n, row in enumerate(rows))
    return await rater("charge", "usage.csv")


async def test_the_margin_counts_what_was_charged_and_keeps_unknown_costs_and_currencies_apart(
    site, tmp_path
):
    (tmp_path / "gross.toml").write_text(GROSS)
    await add_account(site, "gross.toml", "gross")
    await add_account(site, "peoplefone/fonbox-24m", "polish")
    charged = await charge(
        "acme,0612345678,61,trunk-a", "acme,0612345679,600,trunk-b", "gross,0201234567,60,trunk-a",
        "nobody,+31201234568,60,trunk-a", "polish,+31201234569,60,trunk-a",
    )  # fmt: skip
    assert charged.column("cost") == ["0.0367", "", "0.0100", "0.0100", ""]
    assert "[[exchange_rate]] from EUR to PLN" in charged.rows[4]["cost_reason"]
    euros, zlotys = json.loads((await rater("margin", "--by", "trunk", "--json")).stdout)["totals"]
    # 0.20, and 0.04 less its VAT.
    assert [euros[key] for key in ("cdrs", "revenue", "cost", "margin", "unrated")] == [
        3,
        "0.232",
        "0.0567",
        "0.1753",
        1,
    ]
    assert (euros["unknown_cost_cdrs"], euros["unknown_cost_revenue"]) == (1, "1.00")
    assert (zlotys["currency"], zlotys["margin"], zlotys["unknown_cost_cdrs"]) == ("PLN", None, 1)
    by_day = await rater(
        "margin", "--by", "day", "--timezone", "Europe/Amsterdam", "--account", "acme", "--csv"
    )
    assert by_day.column("day", "margin") == [("2026-03-03", "0.1633")]
    assert "must be trunk or account" in (await to_thread(invoke, "margin", "--by", "plan")).stderr

    metrics = Metrics()
    metrics.count(await all_cdrs(site))
    labels = {"trunk": "trunk-a", "currency": "EUR"}
    assert metrics.registry.get_sample_value("rater_margin", labels) == 0.1753
    assert metrics.registry.get_sample_value("rater_unknown_cost_calls_total") == 2


async def test_a_rerate_can_redo_the_costs_alone_and_is_idle_when_nothing_changed(site, tmp_path):
    await charge("acme,0612345678,60,trunk-a", "nobody,+31612345679,60,trunk-a", "acme,0201234567,60,trunk-a")
    assert not (await rater("rerate", "--all")).rows
    await rater("invoice", "acme", "--month", "2026-03", "--close")
    carrier_plan(tmp_path, mobile="0.05")
    plan = tmp_path / (await all_cdrs(site))[0].plan
    plan.write_text(plan.read_text().replace("0.10", "0.30"))
    for flags in (["--dry-run"], []):
        redone = await rater("rerate", "--all", "--costs-only", *flags)
        assert redone.column("amount", "cost") == [("0.1000", "0.0500"), ("", "0.0500")]
    assert await balance(site) == Decimal("-0.20")
    assert not json.loads((await rater("invoice", "acme", "--month", "2026-04", "--json")).stdout)["items"]
    assert not (await rater("rerate", "--all", "--costs-only")).rows

    carrier_plan(tmp_path, currency="USD")  # which has no exchange rate, so the costs stay
    assert (await rater("rerate", "--account", "acme")).column("amount", "cost") == [
        ("0.3000", "0.0500"),
        ("0.3000", "0.0100"),
    ]
    carrier_plan(tmp_path, mobile="0.06")
    assert (await rater("rerate", "--all")).column("cost") == ["0.0600", "0.0600"]
    assert not (await audit(site)).faults


async def test_a_loss_net_of_vat_is_told_once_but_not_for_a_bundle_or_an_emergency(site, tmp_path):
    carrier_plan(tmp_path, more='[[rate]]\nname = "Any"\nto = "any"\nper_minute = "1"\n')
    (tmp_path / "gross.toml").write_text(GROSS)
    await add_account(site, "allbest/unlimited", "flat")
    for name in ("one", "two"):
        await add_account(site, "gross.toml", name)
    await charge(
        "flat,0612345670,60,trunk-a", "acme,112,60,trunk-a", "acme,0612345671,60,trunk-a",
        "one,0612345672,60,trunk-a", "one,0612345673,60,trunk-a", "two,0612345674,60,trunk-a",
    )  # fmt: skip
    [alert] = await all_alerts(site, "sold-at-a-loss")
    assert (alert.details["revenue"], alert.details["cost"]) == ("0.032", "0.0333")


def test_a_carrier_that_makes_every_destination_a_loss_is_no_flood():
    watch = LossWatch()
    cdrs = [
        Cdr(id=str(n), trunk="a", destination=str(n), answer_us=0, end_us=0, quantity=1) for n in range(99)
    ]
    assert [sum(watch.is_news(cdr, hour * 3600 * 10**6) for cdr in cdrs[hour * 5 :]) for hour in (0, 1)] == [
        5,
        5,
    ]
    assert watch.is_news(cdrs[0], 0)  # its ledger step may run again
