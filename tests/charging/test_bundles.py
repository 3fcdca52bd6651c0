"""Telfort's bundles, with the figures of its price list."""

from decimal import Decimal as D

import pytest

from rater.accounts import accounts, addons, lines, views
from rater.charging.reminders import remind_all
from rater.errors import ConflictError
from rater.finance import payments
from rater.units.times import parse_time
from tests.support.runtimes import (
    FIXED,
    GERMANY,
    MOBILE,
    add_account,
    add_line,
    all_alerts,
    amount,
    balance,
    use,
)

MB = 1024 * 1024
JANUARY, FEBRUARY, MARCH = "2026-01-15T12:00Z", "2026-02-15T12:00Z", "2026-03-02T12:00Z"


@pytest.fixture(autouse=True)
async def acme(runtime):
    await add_account(runtime, "telfort/opmaat")


async def left(runtime, at, bundle="pool"):
    view = await views.show_account(runtime, "acme", parse_time(at, "at"))
    return sum(each.left for each in view.bundles if each.bundle == bundle)


async def buy(runtime, addon, at=MARCH):
    return await addons.add_addon(runtime, "acme", addons.NewAddon(addon=addon, line="a", at=at))


async def test_a_short_call_takes_a_whole_minute_from_the_pool(runtime):
    await add_line(runtime, "a", "pool")
    assert amount(await use(runtime, JANUARY, FIXED, 10, line="a")) == 0
    assert await left(runtime, JANUARY) == 6000 - 60


async def test_what_the_pool_cannot_cover_is_charged(runtime):
    await add_line(runtime, "a", "pool")
    await use(runtime, JANUARY, FIXED, 6000 - 30, line="a")
    assert amount(await use(runtime, JANUARY, MOBILE, 90, line="a")) == D("0.12")
    assert await balance(runtime) == D("-0.12")


async def test_the_pool_is_shared_and_last_months_rest_goes_first(runtime):
    await add_line(runtime, "a", ("pool", 3))
    await add_line(runtime, "b", ("pool", 3))
    await add_line(runtime, "c")
    await use(runtime, JANUARY, FIXED, 500 * 60, line="c")
    await use(runtime, FEBRUARY, FIXED, 50 * 60, line="a")
    assert await left(runtime, MARCH) == 1200 * 60
    assert await balance(runtime) == 0


async def test_a_month_ends_at_midnight_dutch_time(runtime):
    await add_line(runtime, "a", "sms-100")
    await use(runtime, "2026-01-31T22:59Z", MOBILE, 100, line="a", service="sms")
    assert amount(await use(runtime, "2026-01-31T22:59:30Z", MOBILE, 1, line="a", service="sms")) == D("0.14")
    assert amount(await use(runtime, "2026-01-31T23:00Z", MOBILE, 1, line="a", service="sms")) == 0


async def test_the_pool_does_not_pay_for_free_foreign_or_roaming_calls(runtime):
    await add_line(runtime, "a", "pool")
    assert amount(await use(runtime, JANUARY, "08001234", 100, line="a")) == 0
    assert amount(await use(runtime, JANUARY, GERMANY, 60, line="a")) == D("0.30")
    assert amount(await use(runtime, JANUARY, FIXED, 60, line="a", roaming="DE")) == D("0.24")
    assert await left(runtime, JANUARY) == 6000


@pytest.mark.parametrize(
    ("addon", "pool_seconds_used"),
    [("collegas-onderling", 120), ("telfort-onderling", 60), ("nederland-onderling", 0)],
)
async def test_onderling_is_used_before_the_pool(runtime, addon, pool_seconds_used):
    await add_line(runtime, "a", "pool", addon)
    await add_line(runtime, "b", numbers=["0611111111"])
    await add_account(runtime, "telfort/opmaat", "globex")
    await add_line(runtime, "z", account="globex", numbers=["0622222222"])
    for colleague_then_telfort_then_other in ("0611111111", "+31622222222", MOBILE):
        assert amount(await use(runtime, JANUARY, colleague_then_telfort_then_other, 60, line="a")) == 0
    assert await left(runtime, JANUARY) == 6000 - pool_seconds_used


async def test_a_line_can_have_only_one_onderling(runtime):
    await add_line(runtime, "a", "collegas-onderling")
    with pytest.raises(ConflictError):
        await buy(runtime, "nederland-onderling")


async def test_an_sms_bundle_is_for_one_line_one_month_and_dutch_numbers(runtime):
    await add_line(runtime, "a", "sms-100")
    await add_line(runtime, "b")
    assert amount(await use(runtime, JANUARY, MOBILE, 1, line="b", service="sms")) == D("0.14")
    assert amount(await use(runtime, JANUARY, "+4915123456789", 1, line="a", service="sms")) == D("0.14")
    assert amount(await use(runtime, FEBRUARY, MOBILE, 102, line="a", service="sms")) == D("0.28")


async def test_data_beyond_the_bundle_has_its_own_price(runtime):
    await add_line(runtime, "a", "surf-mail-1gb")
    assert amount(await use(runtime, JANUARY, "", 1034 * MB, line="a", service="data")) == D("0.42")


async def test_a_week_bundle_goes_by_the_minute_and_before_opreis(runtime):
    await add_line(runtime, "a", "opreis")
    await buy(runtime, "bel-weekbundel")
    assert await balance(runtime) == -4
    assert amount(await use(runtime, MARCH, FIXED, 61, line="a", roaming="DE")) == 0
    assert await left(runtime, MARCH, "bel-weekbundel") == 48 * 60
    assert amount(await use(runtime, MARCH, FIXED, 61, line="a", roaming="DE", direction="in")) == D("0.58")


async def test_a_week_bundle_ends_after_seven_whole_days_at_midnight(runtime):
    await add_line(runtime, "a")
    await buy(runtime, "bel-weekbundel")
    assert amount(await use(runtime, "2026-03-09T23:59:00+01:00", FIXED, 60, line="a", roaming="DE")) == 0
    assert amount(await use(runtime, "2026-03-10T00:00:00+01:00", FIXED, 60, line="a", roaming="DE")) == D(
        "0.24"
    )


async def test_at_most_25_week_bundles_a_month(runtime):
    await add_line(runtime, "a")
    for _ in range(25):
        await buy(runtime, "bel-weekbundel")
    with pytest.raises(ConflictError):
        await buy(runtime, "bel-weekbundel")
    assert await balance(runtime) == -100


async def test_data_is_blocked_when_the_week_bundle_is_empty_unless_the_line_chose_to_pay(runtime):
    await add_line(runtime, "a")
    await buy(runtime, "internet-weekbundel")
    over = await use(runtime, MARCH, "", 51 * MB, line="a", service="data", roaming="BE")
    assert (amount(over), over.billed, over.cut) == (0, 50 * MB, "blocked")
    assert (await use(runtime, MARCH, "", MB, line="a", service="data", roaming="BE")).status == "unrated"
    await lines.change_line(runtime, "acme", "a", lines.LineChange(pay_after_bundle=True))
    assert amount(await use(runtime, MARCH, "", MB, line="a", service="data", roaming="BE")) == D("0.45")


async def test_roaming_data_stops_at_50_euros_for_each_line_not_counting_week_bundles(runtime):
    await add_line(runtime, "a")
    await add_line(runtime, "b")
    await buy(runtime, "internet-weekbundel", "2026-03-20")
    for line, megabytes, expected in (("a", 100, "45"), ("a", 100, "5"), ("a", 1, "0"), ("b", 100, "45")):
        cdr = await use(runtime, MARCH, "", megabytes * MB, line=line, service="data", roaming="BE")
        assert amount(cdr) == D(expected)
    told = [(alert.line, alert.details["percent"]) for alert in await all_alerts(runtime, "cap")]
    assert told == [("a", "80"), ("a", "100"), ("b", "80")]


async def test_buitenland_lowers_the_price_to_zone_1(runtime):
    await add_line(runtime, "a", "buitenland")
    assert amount(await use(runtime, MARCH, GERMANY, 61, line="a")) == D("0.14")


async def test_before_its_flexible_start_a_line_has_no_bundles(runtime):
    await add_line(runtime, "a", "pool")
    await add_line(runtime, "b", start="2026-02-01")
    early = await use(runtime, JANUARY, MOBILE, 60, line="b")
    assert (early.plan, amount(early)) == ("telfort/flexible-start", D("0.12"))
    assert amount(await use(runtime, FEBRUARY, MOBILE, 60, line="b")) == 0


async def test_80_and_100_percent_of_a_bundle_are_each_told_once(runtime):
    await add_line(runtime, "a", "pool")
    for minutes in (79, 1, 1, 19, 5):
        await use(runtime, JANUARY, FIXED, minutes * 60, line="a")
    assert [alert.details["used"] for alert in await all_alerts(runtime, "bundle")] == ["4800", "6000"]


async def test_the_end_of_a_week_bundle_is_told_on_its_last_day_but_one_and_after_it(runtime):
    await add_line(runtime, "a")
    await buy(runtime, "bel-weekbundel")
    await runtime.directory.sync()
    told = []
    for day in ("07T23:00", "08T00:01", "09T12:00", "10T00:01", "10T12:00"):
        at_us = parse_time(f"2026-03-{day}+01:00", "at")
        await remind_all(runtime.ledger, runtime.directory, runtime.catalog, at_us)
        told.append(len(await all_alerts(runtime, "bundle-ending", "bundle-ended")))
    assert told == [0, 1, 1, 2, 2]


async def test_a_prepaid_account_cannot_buy_a_bundle_on_credit(runtime):
    await accounts.change_account(runtime, "acme", accounts.AccountChange(prepaid=True))
    await payments.top_up(runtime, "acme", "3.99")
    await add_line(runtime, "a")
    with pytest.raises(ConflictError, match="lacks the credit"):
        await buy(runtime, "bel-weekbundel")
    assert (await views.show_account(runtime, "acme")).lines[0].addons == []
