"""Whether a file is a full deck, whose absent codes end, or an amendment, whose absent codes stay."""

from rater.readers.decks.update.history import Code
from rater.readers.decks.update.merging import Merge
from rater.tariff.wording import moment_text, some

_SHOWN_CODES = 10


def settle_absent(merge: Merge, extent: str, valid_from_us: int | None) -> str:
    """Ends the absent codes if the deck is full, and says what was done and why."""
    changes_us = {change.from_us for change in merge.changes()}
    end_us = valid_from_us or _deck_date_us(merge, changes_us)
    absent = merge.absent(merge.tariff.own, end_us)
    why = "as asked"
    if not extent:
        extent, why = _assume(merge, absent, bool(changes_us))
    if not absent:
        kind = "a full deck" if extent == "full" else "an amendment"
        return f"Taken as {kind}, {why}."
    codes = f"{len(absent):,} that it lacks ({some([str(code) for code in absent], _SHOWN_CODES)})"
    if extent == "amendment":
        return (
            f"Taken as an amendment, {why}. Of the tariff's codes, {codes} will stay. With --full they end."
        )
    merge.end(absent, end_us)
    return (
        f"Taken as a full deck, {why}. Of the tariff's codes, {codes} will end on "
        f"{moment_text(end_us, merge.tariff.prices.zone)} (--valid-from). With --amendment they stay."
    )


def _deck_date_us(merge: Merge, changes_us: set[int]) -> int:
    """Its latest date, unless that only repeats one of an earlier deck: then the end would be backdated."""
    known_us = max((row.from_us for rows in merge.tariff.own.values() for row in rows), default=0)
    is_new = merge.latest_us > known_us or merge.latest_us == max(changes_us, default=None)
    return merge.latest_us if is_new else merge.now_us


def _assume(merge: Merge, absent: list[Code], changes_prices: bool) -> tuple[str, str]:
    """In doubt it is an amendment. A file that was one stays one when it is applied again."""
    own, said = merge.tariff.own, merge.deck.said_changed
    if not absent:
        return "full", "as it lacks none of the codes in the tariff's table"
    if merge.deck.report.count("rejected"):
        return "amendment", "as some of its rows were rejected"
    if 0 < merge.latest_us < max(row.from_us for code in absent for row in own[code]):
        return "amendment", "as it is older than prices that it lacks"
    # A file that changes nothing may be an amendment for the second time, so only its own word counts.
    repeats = {line for line in merge.repeated_lines if not said.get(line, not changes_prices)}
    if not repeats:
        return "amendment", "as it lists only changes" if changes_prices else "as it changes nothing"
    listed = sum(
        code in own and (changes_prices or offers[0].line in repeats) for code, offers in merge.offers.items()
    )
    share = f"{listed:,} of the tariff's {listed + len(absent):,} codes"
    if listed < 2 * len(absent):
        return "amendment", f"as it lists only {share}"
    return "full", f"as it repeats unchanged prices and lists {share}"
