"""The CDRs that an invoice bills."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal, NamedTuple

from rater.billing.invoice import Coverage, Item, ItemKind
from rater.rating.cdr import Cdr, bundle_name
from rater.records.archive import Archive
from rater.records.search import CdrFilter

SERVICES = {"call": "Calls", "sms": "SMS", "mms": "MMS", "data": "Data"}

# All but "usage" are of months that were closed: they came late, or as a correction, which withdraws the old.
ChargeKind = Literal["usage", "late", "corrected", "withdrawn"]


class Charge(NamedTuple):
    """One row of the itemisation."""

    kind: ChargeKind
    cdr: Cdr
    amount_nanos: int | None  # None if it cannot be billed yet
    reason: str = ""  # why not


def charges(archive: Archive, account: str, currency: str, coverage: Coverage) -> Iterator[Charge]:
    def charge(kind: ChargeKind, cdr: Cdr) -> Charge:
        if cdr.amount_nanos is None:
            return Charge(kind, cdr, None, cdr.reason)
        if cdr.amount_nanos and cdr.currency != currency:
            return Charge(kind, cdr, None, f"priced in {cdr.currency}, and the account is in {currency}")
        return Charge(kind, cdr, -cdr.amount_nanos if kind == "withdrawn" else cdr.amount_nanos)

    month = CdrFilter(account=account, from_us=coverage.start_us, to_us=coverage.end_us)
    for cdr in archive.cdrs(month, coverage.as_of):
        yield charge("usage", cdr)
    if coverage.since is None:
        return
    earlier = CdrFilter(account=account, to_us=coverage.start_us)
    # A revision that changes only what the carrier charges us is nothing to the customer.
    costed = {
        cdr.id: _as_billed(cdr)
        for cdr in archive.added(earlier, coverage.since, coverage.as_of)
        if cdr.revision and cdr.cost
    }
    unchanged = set()
    for cdr in archive.withdrawn(earlier, coverage.since, coverage.as_of):
        if costed.get(cdr.id) == _as_billed(cdr):
            unchanged.add(cdr.id)
        elif (withdrawn := charge("withdrawn", cdr)).amount_nanos is not None:
            yield withdrawn
    for cdr in archive.added(earlier, coverage.since, coverage.as_of):
        if cdr.id not in unchanged:
            yield charge("corrected" if cdr.revision else "late", cdr)


def _as_billed(cdr: Cdr) -> tuple[int | None, int, int]:
    return cdr.amount_nanos, cdr.tax_nanos, cdr.quantity


@dataclass(slots=True)
class _Sum:
    records: int = 0
    nanos: int = 0
    service: str = ""
    used: int = 0
    bundles: Counter[str] = field(default_factory=Counter)


def usage_items(billed: Iterable[Charge], month: str) -> tuple[list[Item], int]:
    """The exact sums by line and kind of usage, and how many records are unrated."""
    sums: dict[tuple[ItemKind, str, str], _Sum] = defaultdict(_Sum)
    unrated = 0
    for kind, cdr, amount_nanos, _ in billed:
        if amount_nanos is None:
            unrated += 1
            continue
        if kind == "usage":
            total = sums["usage", cdr.line, _describe(cdr.service, cdr.destination_class, bool(cdr.roaming))]
            total.service = cdr.service
            total.used += cdr.quantity
            for key, units in cdr.bundles.items():
                total.bundles[bundle_name(key)] += units
        elif kind == "late":
            total = sums["late-usage", cdr.line, "Usage of earlier months"]
        else:
            total = sums["correction", cdr.line, "Corrections to earlier invoices"]
        total.records += 1
        total.nanos += amount_nanos
    items = [
        Item(
            kind=kind,
            description=text,
            month=month,
            line=line,
            units=total.records,
            service=total.service,
            used=total.used,
            bundles=tuple(sorted(total.bundles.items())),
            amount_nanos=total.nanos,
            from_balance=True,
        )
        for (kind, line, text), total in sorted(sums.items())
    ]
    return sorted(items, key=lambda item: item.kind != "usage"), unrated


@lru_cache(1024)
def _describe(service: str, destination_class: str, roaming: bool) -> str:
    details = dict.fromkeys([destination_class, "roaming" if roaming else ""])
    return ", ".join(
        [SERVICES.get(service, service), *(word for word in details if word not in ("", service))]
    )
