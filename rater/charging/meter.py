"""What one piece of usage costs an account right now, and how much of it the account can afford."""

from collections.abc import Sequence

import msgspec

from rater.charging.allowance import Allowance, Bucket, Limit
from rater.charging.reasons import LIMIT_REACHED, NO_CREDIT
from rater.ledger.wallet import ACCRUED, BALANCE, Wallet
from rater.pricing.match import Match
from rater.pricing.price import billed_units, price

# Longer than any call; the horizon for "how long would the credit last".
LONGEST_CALL_SECONDS = 7 * 86_400


class Cost(msgspec.Struct, frozen=True, gc=False):
    amount_nanos: int
    billed: int
    takes: dict[str, int]  # bundle counter -> units
    blocked: bool  # some of it lies past a bundle that blocks when empty


class Meter:
    __slots__ = (
        "allowance", "blocks", "buckets", "limits", "match", "own_nanos", "room_nanos", "shortage",
        "withheld",
    )  # fmt: skip

    def __init__(
        self,
        wallet: Wallet,
        floor_nanos: int | None,
        allowance: Allowance,
        match: Match,
        service: str,
        own: dict[str, int],
    ) -> None:
        """`own` is what this very usage has reserved or was charged already, and so may use again."""
        self.allowance, self.match = allowance, match
        self.buckets: Sequence[tuple[Bucket, int | None]] = ()  # each with what is left in it
        self.limits: Sequence[tuple[Limit, int]] = ()
        self.withheld: Sequence[str] = ()  # the buckets that would give more to the same usage another time
        self.blocks = False
        # The balance holds tax where a price may not, so its figures are brought to the plan's basis.
        taxing, own_nanos = allowance.taxing, own.get(BALANCE, 0)
        self.own_nanos = taxing.within(own_nanos) if taxing else own_nanos
        self.room_nanos: int | None = None
        self.shortage = LIMIT_REACHED
        if floor_nanos is not None:
            counters = wallet.counters
            free_nanos = counters.get(BALANCE, 0) - floor_nanos - wallet.reserved.get(BALANCE, 0)
            room_nanos = own_nanos + max(0, free_nanos - counters.get(ACCRUED, 0))
            self.room_nanos = taxing.within(room_nanos) if taxing else room_nanos
            self.shortage = LIMIT_REACHED if floor_nanos else NO_CREDIT
        if allowance.buckets or allowance.limits:
            self._count_bundles_and_caps(wallet, service, own)

    def _count_bundles_and_caps(self, wallet: Wallet, service: str, own: dict[str, int]) -> None:
        allowance, counters, reserved, tags = (
            self.allowance,
            wallet.counters,
            wallet.reserved,
            self.match.tags,
        )

        def left(counter: str, size: int) -> int:
            return own.get(counter, 0) + max(0, size - counters.get(counter, 0) - reserved.get(counter, 0))

        self.buckets = [
            (bucket, None if bucket.size is None else left(bucket.counter, bucket.size))
            for bucket in allowance.buckets
            if bucket.bundle.service == service and not tags.isdisjoint(bucket.bundle.covers)
        ]
        self.withheld = [
            bucket.counter
            for bucket, left in self.buckets
            if bucket.unpaid
            or (left is not None and reserved.get(bucket.counter, 0) > own.get(bucket.counter, 0))
        ]
        self.blocks = any(bucket.bundle.when_empty == "block" for bucket, _ in self.buckets) and not (
            allowance.line and allowance.line.pay_after_bundle
        )
        self.limits = [
            (limit, left(limit.counter, limit.cap.amount_nanos))
            for limit in allowance.limits
            if not limit.cap.tag or limit.cap.tag in tags
        ]
        for _, room_nanos in self.limits:
            if self.room_nanos is None or room_nanos < self.room_nanos:
                self.room_nanos, self.shortage = room_nanos, LIMIT_REACHED

    @property
    def free(self) -> bool:
        """It costs nothing, however long."""
        if self.match.free or not self.buckets:
            return self.match.free
        unlimited = any(left is None for _, left in self.buckets)
        return unlimited and not self.cost(LONGEST_CALL_SECONDS).amount_nanos

    @property
    def guarded(self) -> bool:
        """Could a call run out of credit?"""
        return (self.room_nanos is not None or self.blocks) and not self.free

    @property
    def bundled(self) -> int:
        """What is left in its bundles that are not unlimited."""
        return sum(left or 0 for _, left in self.buckets)

    @property
    def tight_limits(self) -> list[Limit]:
        """The caps that leave it no more room than anything else does."""
        return [limit for limit, room_nanos in self.limits if room_nanos == self.room_nanos]

    @property
    def lacks(self) -> frozenset[str]:
        """The counters that keep it from going on."""
        tight = [limit.counter for limit in self.tight_limits]
        return frozenset(
            [*(tight or [BALANCE]), *(bucket.counter for bucket, left in self.buckets if left is not None)]
        )

    def cost(self, quantity: int) -> Cost:
        amount_nanos, billed = price(self.match, quantity)
        if not self.buckets or not billed:
            return Cost(amount_nanos, billed, {}, False)
        takes: dict[str, int] = {}
        covered = 0
        for bucket, left in self.buckets:
            needed = billed_units(quantity, bucket.bundle.increment or self.match.increment) - covered
            take = needed if left is None else min(needed, left)
            if take > 0:
                takes[bucket.counter] = take
                covered += take
            if take == needed:
                # The bundle's own increments count, also where the rate's are coarser.
                return Cost(price(self.match, quantity, max(covered, billed))[0], covered, takes, False)
        return Cost(*price(self.match, quantity, covered), takes, self.blocks)

    def tax_on(self, amount_nanos: int) -> int:
        return self.allowance.taxing.tax_on(amount_nanos) if self.allowance.taxing else 0

    def affords(self, cost: Cost) -> bool:
        return not cost.blocked and (self.room_nanos is None or cost.amount_nanos <= self.room_nanos)

    def longest(self, most: int) -> int:
        """The largest affordable quantity up to `most`."""
        if self.affords(self.cost(most)):
            return most
        low, high = 0, most
        while high - low > 1:
            middle = (low + high) // 2
            if self.affords(self.cost(middle)):
                low = middle
            else:
                high = middle
        return low

    def to_reserve(self, cost: Cost) -> dict[str, int]:
        amounts = dict(cost.takes)
        if cost.amount_nanos:
            amounts[BALANCE] = cost.amount_nanos + self.tax_on(cost.amount_nanos)
            for limit, _ in self.limits:
                amounts[limit.counter] = cost.amount_nanos
        return amounts
