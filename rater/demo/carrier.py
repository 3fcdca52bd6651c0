"""The demo's made-up carrier, which bills in dollars."""

from decimal import Decimal
from pathlib import Path

from rater.carriers.exchange import ExchangeRateSettings
from rater.switch.settings import TrunkSettings

EXCHANGE_RATES = [
    ExchangeRateSettings(source="USD", target="EUR", rate=Decimal("0.90")),
    ExchangeRateSettings(source="USD", target="PLN", rate=Decimal("4.00")),
]

_TARIFF = """\
name = "Demo carrier"
currency = "USD"
country = "NL"
places = 3
increment = "6/6"
table = [{ file = "carrier.csv" }]
"""
# The United States cost more than one customer pays for them, to show the alert.
_DECK = """\
name,prefix,per_minute
Netherlands,+31,0.005
Netherlands mobile,+316,0.020
Germany,+49,0.005
Germany mobile,+491,0.020
Poland,+48,0.005
United Kingdom,+44,0.010
France,+33,0.010
United States,+1,0.150
Satellite,+8816,4.200
"""


def carrier_trunk(folder: Path) -> TrunkSettings:
    """Writes its tariff into `folder`."""
    (folder / "carrier.csv").write_text(_DECK)
    (folder / "carrier.toml").write_text(_TARIFF)
    return TrunkSettings(name="trunk", cost_plan=str(folder / "carrier.toml"))
