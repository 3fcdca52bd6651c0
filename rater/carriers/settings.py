"""The `[routing]` table of the settings."""

from decimal import Decimal
from typing import Annotated

import msgspec


class RoutingSettings(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    reference_seconds: Annotated[int, msgspec.Meta(ge=1, le=86_400)] = 60
    least_margin_percent: Decimal | None = None  # of the selling price, both without tax

    def __post_init__(self) -> None:
        least = self.least_margin_percent
        if least is not None and not (least.is_finite() and -1000 <= least < 100):
            raise ValueError("least_margin_percent must be a number below 100, such as 0 or 10")
