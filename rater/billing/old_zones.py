"""Keeps an account's days as they were billed, when its plan has got another time zone since.

Release 1 billed in UTC where a country has several zones that keep one time, and stored a date as UTC's
midnight. Read in Buenos Aires, that is the day before.
"""

from collections.abc import Callable, Sequence
from datetime import UTC, timedelta, tzinfo
from zoneinfo import ZoneInfo

from msgspec.structs import replace

from rater.billing.invoice import Invoice
from rater.billing.months import Month
from rater.ledger.account import Account, HeldNumber, Line, PlanPeriod, Subscription
from rater.units.times import DAY_US, midnight_us, to_datetime, to_us


def _has_utc_dates(account: Account, zone: tzinfo) -> bool:
    """Whether its dates were stored for UTC, and would fall a day early in `zone`."""
    offset = to_datetime(account.start_us, zone).utcoffset() or timedelta()
    return account.start_us % DAY_US == 0 and offset < timedelta()


def month_start_us(account: Account, month: Month, zone: tzinfo) -> int:
    """An account that began with a month of UTC has its first hours in that month."""
    is_first = account.start_us == month.start_us(UTC) and _has_utc_dates(account, zone)
    return account.start_us if is_first else month.start_us(zone)


def on_same_days(account: Account, zone: tzinfo, closed: Sequence[Invoice] = ()) -> Account:
    """A copy for working out fees in `zone`, in which nothing has moved to another day."""
    name, by_utc = str(zone), _has_utc_dates(account, zone)
    elsewhere = [
        (max(each.coverage.end_us, Month.parse(each.month).end_us(zone)), ZoneInfo(each.zone))
        for each in closed
        if each.zone != name
    ]
    if not (elsewhere or by_utc):
        return account

    def moved(at_us: int) -> int:
        if at_us == midnight_us(to_datetime(at_us, zone).date(), zone):
            return at_us  # a date that was given in this zone
        billed_in = next((old for end_us, old in elsewhere if at_us < end_us), zone)
        was_in = UTC if by_utc and at_us % DAY_US == 0 else billed_in
        return to_us(to_datetime(at_us, was_in).replace(tzinfo=zone))

    return replace(
        account,
        start_us=moved(account.start_us),
        end_us=account.end_us and moved(account.end_us),
        plans=[PlanPeriod(period.plan, moved(period.start_us)) for period in account.plans],
        addons=[replace(held, **_span(held, moved)) for held in account.addons],
        lines={
            key: replace(
                line,
                addons=[replace(held, **_span(held, moved)) for held in line.addons],
                number_history=[replace(held, **_span(held, moved)) for held in line.number_history],
                **_span(line, moved),
            )
            for key, line in account.lines.items()
        },
    )


def _span(held: Line | Subscription | HeldNumber, moved: Callable[[int], int]) -> dict[str, int | None]:
    return {"start_us": moved(held.start_us), "end_us": held.end_us and moved(held.end_us)}
