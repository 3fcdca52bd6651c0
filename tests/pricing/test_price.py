import random
from fractions import Fraction
from math import ceil

import pytest

from rater.pricing.price import price
from rater.units.money import NANOS
from tests.support.tariffs import cost, found

NUMBER = "+4930123456"
BANDS = """timezone = "Europe/Berlin"
holidays = [2026-04-06]
band = [
    { name = "peak", days = "mon-fri", from = "08:00", until = "18:00" },
    { name = "night", from = "03:00", until = "05:00" },
]
rate = [
    { to = "+49", per_minute = "1", setup = "0.5", increment = "1/1" },
    { to = "+49", per_minute = "2", increment = "1/1", band = "peak" },
    { to = "+49", per_minute = "0", increment = "1/1", band = "night" },
]"""


def one_rate(rate, settings=""):
    return f'{settings}\nrate = [{{ to = "any", {rate} }}]'


@pytest.mark.parametrize(
    ("settings", "rate", "prices"),
    [
        ("", 'per_minute = "0.006", increment = "30/6"', {0: "0", 32: "0.0036", 57: "0.006", 75: "0.0078"}),
        ('places = 2\nrounding = "up"', 'per_minute = 0.05, increment = "1/1"', {60: "0.05", 61: "0.06"}),
        ("places = 6", 'per_minute = "0.004356", increment = "6/6"', {90: "0.006534"}),
        ("", 'per_minute = 1, increment = "60/30"', {1: "1", 61: "1.5", 90: "1.5", 91: "2"}),
        ("", 'per_increment = "0.36", increment = "180/180"', {180: "0.36", 181: "0.72"}),
        ("", 'per_call = "0.2"', {0: "0", 1: "0.2", 9999: "0.2"}),
        ("", "per_minute = 1, setup = 1, grace = 5", {5: "0", 6: "2"}),
        ("", 'per_minute = 6, increment = "1", minimum = 1, maximum = 3', {1: "1", 20: "2", 99: "3"}),
        ("minimum = 1", "per_minute = 0", {60: "0"}),
        ("places = 9", 'per_minute = "0.0166666666666666666666666667"', {3600: "1"}),
        ('places = 0\nrounding = "half-up"', "per_minute = 0.5", {60: "1", 180: "2", 300: "3"}),
        ('places = 0\nrounding = "half-even"', "per_minute = 0.5", {60: "0", 180: "2", 300: "2"}),
        ('places = 0\nrounding = "down"', "per_minute = 0.9", {60: "0", 120: "1"}),
    ],
)
def test_a_charge_is_exact_and_rounded_once(tariff_of, settings, rate, prices):
    tariff = tariff_of(one_rate(rate, settings))
    assert {seconds: cost(tariff, NUMBER, seconds) for seconds in prices} == prices


def test_a_bundle_that_covers_the_call_also_covers_its_start_fee_and_minimum(tariff_of):
    tariff = tariff_of(one_rate('setup = 1, per_minute = "0.6", minimum = "1.2", increment = "1/1"'))
    assert [cost(tariff, NUMBER, 60, covered) for covered in (0, 30, 59, 60)] == ["1.6", "1.3", "1.2", "0"]


def test_the_tiers_and_bands_of_the_cgrates_tutorial_give_its_costs(tariff_of):
    tariff = tariff_of("""rounding = "up"
        band = [{ name = "peak", days = "mon-fri", from = "08:00", until = "19:00" }]
        [[rate]]
        to = "1002"
        band = "peak"
        setup = "0.4"
        per_minute = "0.2"
        tiers = [{ after_seconds = 60, per_minute = "0.1", step_seconds = 1 }]
        [[rate]]
        to = "10"
        band = "peak"
        setup = "0.8"
        per_minute = "0.4"
        increment = "30/30"
        tiers = [{ after_seconds = 60, per_minute = "0.2", step_seconds = 10 }]
        [[rate]]
        to = "10"
        setup = "0.2"
        per_minute = "0.1"
        tiers = [{ after_seconds = 60, per_minute = "0.05", step_seconds = 1 }]
        [[rate]]
        to = "1007"
        per_increment = "0.01"
        increment = "1/1"
        maximum = "0.62"
    """)

    def costs(number, at="2014-08-04T13:00:00Z"):
        return " ".join(cost(tariff, number, seconds, at=at) for seconds in (20, 50, 70, 85))

    assert costs("1002") == "0.6 0.6 0.6167 0.6417"
    assert costs("1003") == costs("1004") == "1 1.2 1.2334 1.3"
    assert costs("1007") == "0.2 0.5 0.62 0.62"
    assert costs("1002", at="2014-08-04T19:00:00Z") == "0.3 0.3 0.3084 0.3209"


def test_a_holiday_beats_the_weekday_band_and_peak_follows_summer_time(tariff_of):
    tariff = tariff_of(BANDS)
    times = ("2026-04-06T10:00Z", "2026-04-13T10:00Z", "2026-07-06T06:30Z", "2026-01-05T06:30Z")
    assert [found(tariff, NUMBER, at).band for at in times] == ["", "peak", "peak", ""]


def test_the_band_at_the_answer_prices_the_whole_call_unless_the_tariff_splits(tariff_of):
    at = "2026-03-02T07:59:00+01:00"
    assert cost(tariff_of(BANDS), NUMBER, 180, at=at) == "3.5"
    split = tariff_of(f'band_boundary = "split"\n{BANDS}')
    assert cost(split, NUMBER, 180, at=at) == "5.5"
    assert cost(split, NUMBER, 180, covered=90, at=at) == "3.5"
    assert not found(split, NUMBER, "2026-03-02T04:00:00+01:00").free


def test_a_split_call_follows_the_clock_when_it_changes(tariff_of):
    split = tariff_of(f'band_boundary = "split"\n{BANDS}')
    # From 01:30, the free hours from 03:00 begin after 30 minutes in spring and after 150 in autumn.
    assert cost(split, NUMBER, 7200, at="2026-03-29T01:30:00+01:00") == "30.5"
    assert cost(split, NUMBER, 14_400, at="2026-10-25T01:30:00+02:00") == "150.5"


@pytest.mark.parametrize("seed", range(25))
def test_a_longer_call_never_costs_less_and_equals_the_sum_of_its_seconds(tariff_of, seed):
    chance = random.Random(seed)
    first, step, later_step = (chance.choice([1, 6, 30, 60]) for _ in range(3))
    after = first + step * chance.randrange(3) if seed % 2 else 10**6 * step + first
    setup, early, late, least = (Fraction(chance.randrange(5000), 10_000) for _ in range(4))
    text = [f"0.{int(amount * 10_000):04}" for amount in (setup, early, late, least)]
    tiers = f"{{ after_seconds = {after}, per_minute = {text[2]}, step_seconds = {later_step} }}" * (seed % 2)
    rate = f'setup = {text[0]}, per_minute = {text[1]}, minimum = {text[3]}, increment = "{first}/{step}"'
    call = found(tariff_of(one_rate(f"{rate}, maximum = 1, tiers = [{tiers}]", 'rounding = "up"')), NUMBER)

    billed, exact, amounts = 0, setup, []
    for seconds in range(1, 300):
        if seconds > billed:
            more = later_step if billed >= after else step if billed else first
            exact += (late if billed >= after else early) * more / 60
            billed += more
        amounts.append(ceil(min(max(exact, least), 1) * 10_000) * NANOS // 10_000)
        assert price(call, seconds) == (amounts[-1], billed)
    assert amounts == sorted(amounts)
    by_cover = [price(call, 200, covered)[0] for covered in range(300)]
    assert by_cover == sorted(by_cover, reverse=True)
