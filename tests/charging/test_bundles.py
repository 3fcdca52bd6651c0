"""Telfort's bundles, with the figures of its price list."""

from decimal import Decimal as D

import pytest

from rater.charging.reminders import remind
from rater.errors import ConflictError
from rater.office import accounts, addons, lines, views
from rater.times import parse_time
from tests.support.offices import (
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
async def acme(office):
    await add_account(office, "telfort/opmaat")


async def left(office, at, bundle="pool"):
    view = await views.show_account(office, "acme", parse_time(at, "at"))
    return sum(each.left for each in view.bundles if each.bundle == bundle)


async def buy(office, addon, at=MARCH):
    return await addons.add_addon(office, "acme", addons.NewAddon(addon=addon, line="a", at=at))


async def test_a_short_call_takes_a_whole_minute_from_the_pool(office):
    await add_line(office, "a", "pool")
    assert amount(await use(office, JANUARY, FIXED, 10, line="a")) == 0
    assert await left(office, JANUARY) == 6000 - 60


async def test_what_the_pool_cannot_cover_is_charged(office):
    await add_line(office, "a", "pool")
    await use(office, JANUARY, FIXED, 6000 - 30, line="a")
    assert amount(await use(office, JANUARY, MOBILE, 90, line="a")) == D("0.12")
    assert await balance(office) == D("-0.12")


async def test_the_pool_is_shared_and_last_months_rest_goes_first(office):
    await add_line(office, "a", ("pool", 3))
    await add_line(office, "b", ("pool", 3))
    await add_line(office, "c")
    await use(office, JANUARY, FIXED, 500 * 60, line="c")
    await use(office, FEBRUARY, FIXED, 50 * 60, line="a")
    assert await left(office, MARCH) == 1200 * 60
    assert await balance(office) == 0


async def test_a_month_ends_at_midnight_dutch_time(office):
    await add_line(office, "a", "sms-100")
    await use(office, "2026-01-31T22:59Z", MOBILE, 100, line="a", service="sms")
    assert amount(await use(office, "2026-01-31T22:59:30Z", MOBILE, 1, line="a", service="sms")) == D("0.14")
    assert amount(await use(office, "2026-01-31T23:00Z", MOBILE, 1, line="a", service="sms")) == 0


async def test_the_pool_does_not_pay_for_free_foreign_or_roaming_calls(office):
    await add_line(office, "a", "pool")
    assert amount(await use(office, JANUARY, "08001234", 100, line="a")) == 0
    assert amount(await use(office, JANUARY, GERMANY, 60, line="a")) == D("0.30")
    assert amount(await use(office, JANUARY, FIXED, 60, line="a", roaming="DE")) == D("0.24")
    assert await left(office, JANUARY) == 6000


@pytest.mark.parametrize(
    ("addon", "pool_seconds_used"),
    [("collegas-onderling", 120), ("telfort-onderling", 60), ("nederland-onderling", 0)],
)
async def test_onderling_is_used_before_the_pool(office, addon, pool_seconds_used):
    await add_line(office, "a", "pool", addon)
    await add_line(office, "b", numbers=["0611111111"])
    await add_account(office, "telfort/opmaat", "globex")
    await add_line(office, "z", account="globex", numbers=["0622222222"])
    for colleague_then_telfort_then_other in ("0611111111", "+31622222222", MOBILE):
        assert amount(await use(office, JANUARY, colleague_then_telfort_then_other, 60, line="a")) == 0
    assert await left(office, JANUARY) == 6000 - pool_seconds_used


async def test_a_line_can_have_only_one_onderling(office):
    await add_line(office, "a", "collegas-onderling")
    with pytest.raises(ConflictError):
        await buy(office, "nederland-onderling")


async def test_an_sms_bundle_is_for_one_line_one_month_and_dutch_numbers(office):
    await add_line(office, "a", "sms-100")
    await add_line(office, "b")
    assert amount(await use(office, JANUARY, MOBILE, 1, line="b", service="sms")) == D("0.14")
    assert amount(await use(office, JANUARY, "+4915123456789", 1, line="a", service="sms")) == D("0.14")
    assert amount(await use(office, FEBRUARY, MOBILE, 102, line="a", service="sms")) == D("0.28")


async def test_data_beyond_the_bundle_has_its_own_price(office):
    await add_line(office, "a", "surf-mail-1gb")
    assert amount(await use(office, JANUARY, "", 1034 * MB, line="a", service="data")) == D("0.42")


async def test_a_week_bundle_goes_by_the_minute_and_before_opreis(office):
    await add_line(office, "a", "opreis")
    await buy(office, "bel-weekbundel")
    assert await balance(office) == -4
    assert amount(await use(office, MARCH, FIXED, 61, line="a", roaming="DE")) == 0
    assert await left(office, MARCH, "bel-weekbundel") == 48 * 60
    assert amount(await use(office, MARCH, FIXED, 61, line="a", roaming="DE", direction="in")) == D("0.58")


async def test_a_week_bundle_ends_after_seven_whole_days_at_midnight(office):
    await add_line(office, "a")
    await buy(office, "bel-weekbundel")
    assert amount(await use(office, "2026-03-09T23:59:00+01:00", FIXED, 60, line="a", roaming="DE")) == 0
    assert amount(await use(office, "2026-03-10T00:00:00+01:00", FIXED, 60, line="a", roaming="DE")) == D(
        "0.24"
    )


async def test_at_most_25_week_bundles_a_month(office):
    await add_line(office, "a")
    for _ in range(25):
        await buy(office, "bel-weekbundel")
    with pytest.raises(ConflictError):
        await buy(office, "bel-weekbundel")
    assert await balance(office) == -100


async def test_data_is_blocked_when_the_week_bundle_is_empty_unless_the_line_chose_to_pay(office):
    await add_line(office, "a")
    await buy(office, "internet-weekbundel")
    over = await use(office, MARCH, "", 51 * MB, line="a", service="data", roaming="BE")
    assert (amount(over), over.billed, over.cut) == (0, 50 * MB, "blocked")
    assert (await use(office, MARCH, "", MB, line="a", service="data", roaming="BE")).status == "unrated"
    await lines.change_line(office, "acme", "a", lines.LineChange(pay_after_bundle=True))
    assert amount(await use(office, MARCH, "", MB, line="a", service="data", roaming="BE")) == D("0.45")


async def test_roaming_data_stops_at_50_euros_for_each_line_not_counting_week_bundles(office):
    await add_line(office, "a")
    await add_line(office, "b")
    await buy(office, "internet-weekbundel", "2026-03-20")
    for line, megabytes, expected in (("a", 100, "45"), ("a", 100, "5"), ("a", 1, "0"), ("b", 100, "45")):
        cdr = await use(office, MARCH, "", megabytes * MB, line=line, service="data", roaming="BE")
        assert amount(cdr) == D(expected)
    told = [(alert.line, alert.details["percent"]) for alert in await all_alerts(office, "cap")]
    assert told == [("a", "80"), ("a", "100"), ("b", "80")]


async def test_buitenland_lowers_the_price_to_zone_1(office):
    await add_line(office, "a", "buitenland")
    assert amount(await use(office, MARCH, GERMANY, 61, line="a")) == D("0.14")


async def test_before_its_flexible_start_a_line_has_no_bundles(office):
    await add_line(office, "a", "pool")
    await add_line(office, "b", start="2026-02-01")
    early = await use(office, JANUARY, MOBILE, 60, line="b")
    assert (early.plan, amount(early)) == ("telfort/flexible-start", D("0.12"))
    assert amount(await use(office, FEBRUARY, MOBILE, 60, line="b")) == 0


async def test_80_and_100_percent_of_a_bundle_are_each_told_once(office):
    await add_line(office, "a", "pool")
    for minutes in (79, 1, 1, 19, 5):
        await use(office, JANUARY, FIXED, minutes * 60, line="a")
    assert [alert.details["used"] for alert in await all_alerts(office, "bundle")] == ["4800", "6000"]


async def test_the_end_of_a_week_bundle_is_told_on_its_last_day_but_one_and_after_it(office):
    await add_line(office, "a")
    await buy(office, "bel-weekbundel")
    account = await accounts.get_account(office, "acme")
    told = []
    for day in ("07T23:00", "08T00:01", "09T12:00", "10T00:01", "10T12:00"):
        await remind(office.ledger, office.catalog, account, parse_time(f"2026-03-{day}+01:00", "at"))
        told.append(len(await all_alerts(office, "bundle-ending", "bundle-ended")))
    assert told == [0, 1, 1, 2, 2]


async def test_a_prepaid_account_cannot_buy_a_bundle_on_credit(office):
    await accounts.change_account(office, "acme", accounts.AccountChange(prepaid=True))
    await accounts.top_up(office, "acme", "3.99")
    await add_line(office, "a")
    with pytest.raises(ConflictError, match="lacks the credit"):
        await buy(office, "bel-weekbundel")
    assert (await views.show_account(office, "acme")).lines[0].addons == []
