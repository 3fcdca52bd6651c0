import random

import pytest

from rater.errors import NoPriceError
from rater.pricing.match import match
from rater.pricing.usage import Usage
from rater.units.times import parse_time
from tests.support.tariffs import cost, found

DECK = 'table = [{ file = "deck.csv" }]'


def rates(*entries, key="rate"):
    """Rates that cost 1, 2, 3... a minute, in the order given."""
    return (
        f"{key} = [{', '.join(f'{{ {entry}, per_minute = {at} }}' for at, entry in enumerate(entries, 1))}]\n"
    )


@pytest.mark.parametrize("seed", range(5))
def test_the_trie_agrees_with_a_naive_search(tariff_of, seed):
    chance = random.Random(seed)

    def digits(count):
        return "".join(chance.choices("234", k=count))

    prefixes = sorted({digits(chance.randint(2, 7)) for _ in range(60)})
    tariff = tariff_of(
        DECK, deck="prefix,per_minute\n" + "".join(f"{prefix},{prefix}\n" for prefix in prefixes)
    )
    for number in (digits(chance.randint(1, 10)) for _ in range(400)):
        if fitting := [prefix for prefix in prefixes if number.startswith(prefix)]:
            assert cost(tariff, number) == max(fitting, key=len)
        else:
            with pytest.raises(NoPriceError):
                found(tariff, number)


def test_prefix_beats_country_beats_zone_beats_calling_code_beats_catch_all(tariff_of):
    tariff = tariff_of(
        'price_as_fixed = []\nzones.west = ["GB", "FR"]\n'
        + rates('to = "any"', 'to = "+44"', 'to = "west mobile"', 'to = "GB mobile"', 'to = "+4474"')
    )
    numbers = ("+4930123456", "+442012345678", "+33612345678", "+447912345678", "+447400123456")
    assert [cost(tariff, number) for number in numbers] == ["1", "2", "3", "4", "5"]


def test_a_dependency_takes_its_parents_price_unless_it_has_its_own(tariff_of):
    tariff = tariff_of(rates('to = "GB"', 'to = "JE fixed"', 'to = "US"'))
    assert [cost(tariff, number) for number in ("+441481256789", "+441534456789", "+447797712345")] == list(
        "121"
    )
    with pytest.raises(NoPriceError):
        found(tariff, "+15062345678")  # Canada


def test_a_short_code_or_exact_number_is_not_a_prefix(tariff_of):
    tariff = tariff_of(
        'country = "NL"\n'
        + rates('to = "any"', 'to = "123"', 'to = "18xx"', 'to = "19*"', 'to = "=0201234567"')
    )
    numbers = ("123", "1234", "1850", "185", "19000", "0201234567", "02012345678")
    assert [cost(tariff, number) for number in numbers] == list("2131451")


def test_the_longest_prefix_of_the_caller_wins(tariff_of):
    tariff = tariff_of(DECK, deck="prefix,caller,per_minute\n49,,1\n49,31 44,2\n49,447,3\n4930,33,4\n")
    callers = ("", "anonymous", "+31201234567", "442012345678", "00447400123456", "+33123456789")
    assert [cost(tariff, "+4930123456", caller=caller) for caller in callers] == list("112234")


def test_a_call_is_priced_by_the_version_in_force_at_its_answer(tariff_of):
    tariff = tariff_of(f"""valid_from = 2026-01-01
        timezone = "Europe/Amsterdam"
        {rates('to = "+31"', 'to = "+32"')}
        [[version]]
        valid_from = 2026-09-01
        replace = true
        rate = [{{ to = "+31", per_minute = 7 }}]
        [[version]]
        valid_from = 2026-07-01
        rate = [{{ to = "+31", per_minute = 5 }}]
    """)
    times = ("2026-06-30T21:59:59Z", "2026-06-30T22:00:00Z", "2026-10-01")
    assert [cost(tariff, "+31201234567", at=at) for at in times] == list("157")
    assert cost(tariff, "+3221234567", at=times[1]) == "2"
    assert tariff.version_at(found(tariff, "+31201234567", times[1]).start_us).startswith("2026-07-01 #")
    for number, at in (("+3221234567", times[2]), ("+31201234567", "2025-12-01")):
        with pytest.raises(NoPriceError):
            found(tariff, number, at)


def test_a_tables_rows_take_effect_on_their_dates(tariff_of):
    deck = "prefix,per_minute,valid_from,valid_until\n31,1,,\n31,3,2026-05-01,2026-06-01\n31,2,2026-04-01,\n"
    tariff = tariff_of(DECK, deck=deck)
    assert [cost(tariff, "+31201234567", at=f"2026-0{month}-15") for month in range(3, 7)] == list("1232")


def test_a_blocked_code_does_not_fall_to_a_shorter_prefix(tariff_of):
    tariff = tariff_of(DECK, deck="prefix,per_minute\n44,1\n4470,none\n")
    with pytest.raises(NoPriceError):
        found(tariff, "+447012345678")


def test_an_extending_file_overrides_rates_and_settings(tariff_of):
    tariff = tariff_of(
        'extends = "komro/komrotel"\nincrement = "1/1"\n' + rates('to = "DE fixed"', 'to = "+33"')
    )
    assert [cost(tariff, number, 120) for number in ("089123456", "+33612345678")] == ["2", "4"]
    assert cost(tariff, "+3221234567", 30) == "0.015"


def test_a_ported_number_is_priced_as_its_new_network(tariff_of):
    tariff = tariff_of(
        'country = "NL"\ntable = [{ file = "ported.csv", kind = "ported" }]\n'
        + rates('to = "020"', 'to = "NL mobile"', 'to = "0612"'),
        ported="number,as\n0201234567,NL mobile\n+31655555555,+31612\n",
    )
    assert [cost(tariff, number) for number in ("0201234568", "0201234567", "0655555555")] == list("123")
    assert found(tariff, "0655555555").number == "+31655555555"


def test_own_network_numbers_get_the_on_net_price_and_tag(tariff_of):
    tariff = tariff_of(
        'extends = "peoplefone/fonbox-12m"\ntable = [{ file = "ours.csv", kind = "own-network" }]',
        ours="number\n+4822555\n",
    )
    assert [cost(tariff, number) for number in ("225551234", "225561234")] == ["0", "0.05"]
    assert "own-network" in found(tariff, "225551234").tags


def test_the_match_from_when_a_call_rang_never_changes_the_one_at_its_answer(tariff_of):
    deck = "prefix,per_minute,valid_from\n31,1,\n32,1,\n32,2,2026-04-01\n"
    tariff, other = tariff_of(DECK, deck=deck), tariff_of(DECK, deck=deck.replace("31,1", "31,3"))
    times = [parse_time(at, "at") for at in ("2026-03-31T23:59:50Z", "2026-04-01T00:00:10Z")]
    usages = [
        Usage(at_us, number, 0, **more)
        for at_us in times
        for number in ("+31201234567", "+32201234567")
        for more in ({}, {"emergency": True}, {"on_net": "fixed"})
    ]
    earlier = [match(each, usage) for each in (tariff, other) for usage in usages]
    assert any(each.timeless for each in earlier)
    for usage in usages:
        assert all(match(tariff, usage, earlier=each) == match(tariff, usage) for each in earlier)
