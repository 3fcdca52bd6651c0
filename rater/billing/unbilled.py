"""The fees of an invoice: all that is due so far, less all that earlier invoices billed.

That one rule gives the month's own fees, payment in advance, the refund when a line ends in a paid month, and
backdated changes.

Working out every past month would take longer each month. So an invoice notes its `fee_basis`: a digest of
all that those months' fees follow from, if they came out exactly as billed. While the digest stays the same,
so do they.
"""

import hashlib
import logging
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import msgspec
from msgspec.structs import replace

from rater.billing.fees import MonthFees, plan_of_month
from rater.billing.holders import Plans, holders
from rater.billing.invoice import Invoice, Item
from rater.billing.months import Month
from rater.billing.settings import BillingSettings
from rater.billing.standing import Standing
from rater.billing.yearly import as_billed
from rater.errors import RaterError
from rater.ledger.account import Account
from rater.tariff.compiled import Tariff

log = logging.getLogger(__name__)

_Fees = dict[str, Item]  # by key
_encode = msgspec.msgpack.Encoder(order="deterministic").encode
_terms_digests: WeakKeyDictionary[Tariff, str] = WeakKeyDictionary()


class Unbilled(NamedTuple):
    items: list[Item]
    assumed: list[Item]  # what open invoices before this one would have
    basis: str


def follows(month: Month, closed: Sequence[Invoice]) -> bool:
    """Whether it is the first open month after a closed one."""
    return bool(closed) and closed[-1].month == str(month.plus(-1))


class FeeHistory:
    """`closed` holds the account's closed invoices, oldest first."""

    def __init__(
        self,
        account: Account,
        plans: Plans,
        closed: Sequence[Invoice],
        places: int,
        standing: Standing,
        billing: BillingSettings,
    ) -> None:
        self._account, self._plans, self._closed = account, plans, closed
        self._places, self._standing, self._billing = places, standing, billing
        self._prepaid = set(standing.prepaid_months)
        self._release_1_until = max((each.month for each in closed if each.taken is None), default="")
        self._billed = _after({}, (item for each in closed for item in (*each.assumed, *each.items)))
        self._billed_in = _by_month(self._billed)

    def unbilled(self, month: Month) -> Unbilled:
        account, billed = self._account, self._billed
        past, worked_out = self._past(month)
        if account.lines:
            # Months in which the account itself was billed as a line are not undone by its first real one.
            zone = plan_of_month(account, self._plans, month).zone
            first = min(
                str(Month.at(min(line.start_us for line in account.lines.values()), zone)), str(month)
            )
            own = (item for item in billed.values() if item.kind == "subscription" and not item.line)
            past |= {item.key: item for item in own if item.month < first}

        assumed: list[Item] = []
        if not follows(month, self._closed):
            due_before = past | self._due(month, month.plus(-1))
            assumed, billed = _difference(due_before, billed), due_before
        items = _difference(past | self._due(month, month) | self._due(month.plus(1), month), billed)

        after = _by_month(_after(self._billed, [*assumed, *items]))
        as_worked_out = all(
            fees is not None and fees.keys() == self._recalled(name, after[name]).keys()
            for name, fees in worked_out.items()
        )
        return Unbilled(items, assumed, self._basis(str(month)) if as_worked_out else "")

    def _past(self, month: Month) -> tuple[_Fees, dict[str, _Fees | None]]:
        """What is due for earlier months. Also their fees by the tariff, or None where that failed."""
        last = self._closed[-1] if self._closed else None
        known_until = (
            last.month if last and last.fee_basis and last.fee_basis == self._basis(last.month) else ""
        )
        zone = plan_of_month(self._account, self._plans, month).zone
        past: _Fees = {}
        worked_out: dict[str, _Fees | None] = {}
        for earlier in Month.at(min(holder.start_us for holder in holders(self._account)), zone).until(month):
            name = str(earlier)
            try:
                if name < known_until:
                    fees = self._recalled(name, self._billed_in[name])
                else:
                    fees = self._by_tariff(earlier, earlier)
            except RaterError as error:
                # A tariff that was retired long ago must not hold up today's invoice.
                log.info("An earlier month's fees stay as billed", extra={"month": name, "why": str(error)})
                past |= self._billed_in[name]
                worked_out[name] = None
            else:
                past |= fees | self._paid(name, is_over=True)
                worked_out[name] = fees
        return past, worked_out

    def _due(self, paid_month: Month, invoiced_in: Month) -> _Fees:
        name, ahead = str(paid_month), paid_month > invoiced_in
        if ahead and (
            name in self._prepaid
            or not plan_of_month(self._account, self._plans, invoiced_in).terms.in_advance
            or (self._account.prepaid and self._billing.posts(name))
        ):
            return {}
        return self._by_tariff(paid_month, invoiced_in) | self._paid(name, is_over=not ahead)

    def _by_tariff(self, paid_month: Month, invoiced_in: Month) -> _Fees:
        """Of a prepaid month only what was bought: its fees are billed as paid, or else not at all."""
        name, zone = str(paid_month), plan_of_month(self._account, self._plans, invoiced_in).zone
        fees = MonthFees(self._account, self._plans, paid_month, self._places, invoiced_in.end_us(zone))
        return {
            item.key: as_billed(item, self._billed, self._places)
            for item in fees.items(as_release_1=name <= self._release_1_until)
            if item.from_balance or name not in self._prepaid
        }

    def _recalled(self, name: str, billed: _Fees) -> _Fees:
        """The part of a month's billed fees that answers to `_by_tariff`."""
        if name not in self._prepaid:
            return billed
        return {key: item for key, item in billed.items() if item.from_balance and not item.prepaid_fee}

    def _paid(self, name: str, is_over: bool) -> _Fees:
        """The fees that were paid as they fell due."""
        lasting, paid = self._standing.lasting, {}
        for key, item in self._standing.fees.get(name, self._billed_in[name]).items():
            refunded = item.prepaid_fee and item.kind == "one-off" and key not in lasting
            carried = item.prepaid_fee and key in lasting and is_over
            if (name in self._prepaid or carried) and not refunded:
                paid[key] = item
        return paid

    def _basis(self, until: str) -> str:
        """Of all that `_by_tariff` reads for the months before this one."""
        try:
            terms = [_terms_digest(self._plans(period.plan)) for period in self._account.plans]
        except RaterError:
            return ""
        prepaid = sorted(name for name in self._prepaid if name < until)
        return _digest(self._account, terms, prepaid, self._places, self._release_1_until)


def _terms_digest(tariff: Tariff) -> str:
    if tariff not in _terms_digests:
        _terms_digests[tariff] = _digest(tariff.terms, str(tariff.zone))
    return _terms_digests[tariff]


def _digest(*facts: object) -> str:
    return hashlib.blake2b(_encode(facts), digest_size=16).hexdigest()


def _after(billed: _Fees, items: Iterable[Item]) -> _Fees:
    billed = dict(billed)
    for item in items:
        if item.key and item.reversal:
            del billed[item.key]
        elif item.key:
            billed[item.key] = item
    return billed


def _by_month(fees: _Fees) -> dict[str, _Fees]:
    months: dict[str, _Fees] = defaultdict(dict)
    for key, item in fees.items():
        months[item.month][key] = item
    return months


def _difference(due: _Fees, billed: _Fees) -> list[Item]:
    refunds = [
        replace(
            item, description=f"Credit: {item.description}", amount_nanos=-item.amount_nanos, reversal=True
        )
        for key, item in billed.items()
        if key not in due
    ]
    new = [item for key, item in due.items() if key not in billed]
    return sorted([*refunds, *new], key=lambda item: item.month)
