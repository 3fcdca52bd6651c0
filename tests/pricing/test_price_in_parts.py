"""Prices with tiers, surcharges and a service's own price, at their edges."""

from rater.pricing.price import price
from tests.support.tariffs import cost, found

NUMBER = "+4930123456"


def test_every_tier_that_a_call_reaches_is_paid(tariff_of):
    tiers = '[{ after_seconds = 60, per_minute = "2" }, { after_seconds = 120, per_minute = "4" }]'
    tariff = tariff_of(f'rate = [{{ to = "any", per_minute = "1", tiers = {tiers} }}]')
    assert [cost(tariff, NUMBER, seconds) for seconds in (60, 120, 180)] == ["1", "3", "7"]


def test_a_call_that_a_bundle_pays_exactly_owes_its_surcharge_and_no_start_fee(tariff_of):
    tariff = tariff_of('rate = [{ to = "any", per_minute = "1", setup = "0.5", surcharge = "0.25" }]')
    assert [cost(tariff, NUMBER, 120, covered) for covered in (60, 120)] == ["1.75", "0.25"]


def test_a_service_is_free_up_to_its_own_grace(tariff_of):
    tariff = tariff_of(
        'rate = [{ to = "any", per_minute = "1", service_price = "required" }]\n'
        'service_price = [{ to = "+49", per_call = "5", grace = 10 }]'
    )
    assert [cost(tariff, NUMBER, seconds) for seconds in (10, 11)] == ["1", "6"]


def test_a_caller_id_that_is_no_number_pays_the_dearer_of_two_rates_with_unlike_units(tariff_of):
    tariff = tariff_of(
        'country = "NL"\nrate = [\n{ to = "+49", per_minute = "0.50" },\n'
        '{ to = "+49", caller = "+31", per_increment = "0.60", increment = "180/180" }]'
    )
    assert [cost(tariff, NUMBER, 180, caller=caller) for caller in ("+31205550101", "+3120")] == [
        "0.6",
        "1.5",
    ]


def test_data_that_is_received_costs_what_sent_data_costs(tariff_of):
    tariff = tariff_of('rate = [{ per_mb = "2" }]')
    assert cost(tariff, "", 2**20, service="data", direction="in") == "2"


def test_a_pause_inside_a_number_or_after_a_code_for_an_outside_line_changes_no_price(tariff_of):
    tariff = tariff_of(
        'country = "NL"\nrate = [{ to = "+49", per_minute = "1" }, { to = "+31", per_minute = "2" }]'
    )
    assert [cost(tariff, dialled) for dialled in ("82,004930123456,12", "003120123,4567,12")] == ["1", "2"]


def test_grace_limits_and_rounding_hold_at_their_very_edges(tariff_of):
    tariff = tariff_of(
        'places = 2\nrounding = "half-even"\nincrement = "1/1"\nrate = [\n'
        '{ to = "+49", per_minute = "0.30", grace = 2 },\n'
        '{ to = "+44", per_minute = "0.30", maximum = "0.10" },\n'
        '{ to = "+33", per_minute = "0.60", setup = "0.5", increment = "60/60" }]'
    )
    assert [price(found(tariff, NUMBER), seconds) for seconds in (2, 3, 5, 7)] == [
        (0, 0), (20_000_000, 3), (20_000_000, 5), (40_000_000, 7),
    ]  # fmt: skip
    assert [cost(tariff, "+442079460123", seconds) for seconds in (18, 20, 22)] == ["0.09", "0.1", "0.1"]
    assert [cost(tariff, "+33123456789", 60, covered) for covered in (59, 60)] == ["0.51", "0"]


def test_a_call_that_costs_one_nano_is_not_free_and_so_pays_the_minimum(tariff_of):
    rate = 'to = "any", per_minute = "0.000000001", minimum = "0.5", surcharge = "0.25"'
    assert cost(tariff_of(f"rate = [{{ {rate} }}]"), NUMBER, 60) == "0.75"


def test_a_markup_that_leaves_a_part_of_a_nano_keeps_the_start_fee_and_the_limits_exact(
    tariff_of, write_plan
):
    """With the markup, the fee is 1.5 nanos, the minimum 4.5 and the maximum 13.5. A minute costs 1.5."""
    nano = "0.00000000"
    rate = f'to = "any", per_minute = "{nano}1", setup = "{nano}1", minimum = "{nano}3", maximum = "{nano}9"'
    carrier = write_plan(f'places = 9\nrounding = "down"\nrate = [{{ {rate} }}]', "carrier")
    call = found(tariff_of(f'extends = "{carrier}"\nmarkup_percent = 50'), NUMBER)
    nanos = [price(call, minutes * 60)[0] for minutes in (1, 3, 5, 10)]
    assert (nanos, {*map(type, nanos)}) == ([4, 6, 9, 13], {int})
