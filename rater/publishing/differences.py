"""What differs between two revisions of a plan, in words."""

from rater.tariff import listing
from rater.tariff.price_list import PriceList
from rater.units.times import format_time, now_us


def price_changes(old: PriceList, new: PriceList) -> list[str]:
    """Today's prices, and then those that are yet to come."""
    today_us = max(now_us(), new.from_us)
    changes = list(listing.diff(old, today_us, new, today_us))
    starts = [rule.when.from_us for prices in (old, new) for rule in prices.rules if rule.when]
    last_us = max([today_us, *starts, *(start for prices in (old, new) for start, _ in prices.editions)])
    if last_us > today_us:
        shown, since = set(changes), format_time(last_us)
        coming = listing.diff(old, last_us, new, last_us)
        changes += [f"by {since}: {line}" for line in coming if line not in shown]
    return changes
