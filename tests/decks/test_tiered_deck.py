"""A deck of tiers and bands is no flat table, but can be written as a tariff.

The prices are those of CGRateS's old tutorial for subject 1001, and the costs those that CGRateS gives.
"""

from decimal import Decimal

import pytest

TARIFF = """
currency = "USD"
places = 4
rounding = "up"

[[band]]
name = "peak"
days = "mon-fri"
from = "08:00"
until = "19:00"

[[rate]]
to = "+1002"
band = "peak"
setup = "0.4"
per_minute = "0.2"
tiers = [{ after_seconds = 60, per_minute = "0.1", step_seconds = 1 }]

[[rate]]
to = "+10"
band = "peak"
setup = "0.8"
per_minute = "0.4"
increment = "30/30"
tiers = [{ after_seconds = 60, per_minute = "0.2", step_seconds = 10 }]

[[rate]]
to = "+10"
setup = "0.2"
per_minute = "0.1"
tiers = [{ after_seconds = 60, per_minute = "0.05", step_seconds = 1 }]

[[rate]]
to = "+1007"
per_minute = "0.6"
increment = "1/1"
maximum = "0.62"
"""


@pytest.mark.parametrize(
    ("number", "at", "costs"),
    [
        # CGRateS rounds each increment, and so gives 0.6418 for the last.
        ("1002", "2014-08-04T13:00Z", "0.6 0.6 0.6167 0.6417"),
        ("1003", "2014-08-04T13:00Z", "1.0 1.2 1.2334 1.3"),
        ("1004", "2014-08-04T13:00Z", "1.0 1.2 1.2334 1.3"),
        ("1007", "2014-08-04T13:00Z", "0.2 0.5 0.62 0.62"),
        ("1002", "2014-08-03T13:00Z", "0.3 0.3 0.3084 0.3209"),  # worked out from the off-peak prices
    ],
)
def test_tiers_and_bands_give_the_tutorials_costs(load, number, at, costs):
    load.plan.write_text(TARIFF)
    assert [load.cost(number, seconds, at) for seconds in (20, 50, 70, 85)] == list(
        map(Decimal, costs.split())
    )
