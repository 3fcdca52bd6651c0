"""The [charging] and [fraud] tables of the settings."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta


class ChargingSettings(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    slice_seconds: Annotated[int, Meta(ge=3, le=3600)] = 300
    authorise_deadline_seconds: Annotated[float, Meta(gt=0, le=2.5)] = 1.0  # the snippets wait 3 s
    # What happens to calls that need credit while it cannot be checked.
    store_down: Literal["refuse", "allow"] = "refuse"
    unknown_account: Literal["refuse", "allow"] = "allow"
    # "refuse-limited" lets the call through, unrated, only if the account has no limit on its money.
    no_price: Literal["refuse-limited", "refuse", "allow"] = "refuse-limited"
    # For calls that no tariff prices. A tariff knows the numbers of its own country.
    emergency_numbers: tuple[str, ...] = ("112", "911", "110", "999", "000")
    # Whether a phone's caller id may pick the payer, where nothing else does. Phones can set it themselves.
    payer_by_caller_id: bool = True
    free_incoming_cdrs: bool = False  # also for incoming calls that cost nothing, or that no rate prices
    low_balance: str = "2.00"


class FraudSettings(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    """An hour is suspect when it passes both the fixed figure and `times_usual` times the usual one."""

    action: Literal["alert", "suspend", "off"] = "alert"
    times_usual: Annotated[int, Meta(ge=1)] = 4
    spend_per_hour: str = "50.00"
    costly_calls_per_hour: Annotated[int, Meta(ge=1)] = 30
    costly: tuple[str, ...] = ("premium", "satellite", "international")
