"""What is taken out of a record once it is old, or its account is erased. No amount changes."""

import re

from msgspec.structs import replace

from rater.ledger.entries import ON_USAGE, JournalEntry
from rater.ledger.history import Change
from rater.rating.cdr import Cdr

# The values of `Cdr.stripped`.
AGED, ERASED = "aged", "erased"
NO_NUMBER = "(stripped)"  # what such a CDR is indexed under

_LONGEST_PREFIX = 7  # a longer one may be all or most of a subscriber's number
_NUMBER = re.compile(r"'.*'(?= is not a telephone)|\+?[0-9]{3,}(?![0-9]*[-:][0-9]{2})")
_NUMBER_AS_NAME = re.compile(r"[0-9]{7}")
_FIGURES = {
    "balance", "amount", "invoice", "month", "total", "credits", "state", "cost", "status", "billed",
    "tariff_version", "revision", "prepaid", "credit_limit", "discount_percent", "start", "end", "erased",
}  # fmt: skip


def without_numbers(text: str) -> str:
    return _NUMBER.sub("…", text)


def kept_prefix(prefix: str) -> str:
    return prefix if len(prefix) <= _LONGEST_PREFIX else ""


def kept_line(line: str, how: str) -> str:
    """It can be named after its number, and is the caller's where no line was found."""
    return "" if how == ERASED or _NUMBER_AS_NAME.search(line) else line


def strip_cdr(cdr: Cdr, how: str) -> Cdr:
    line, bundles = kept_line(cdr.line, how), cdr.bundles
    if not line:
        bundles = {}
        for key, units in cdr.bundles.items():
            unnamed = f"{key.partition('|')[0]}||{key.rpartition('|')[2]}"
            bundles[unnamed] = bundles.get(unnamed, 0) + units
    return replace(
        cdr,
        stripped=how,
        caller="",
        number="",
        dialled="",
        payer_number="",
        payer_caller_id="",
        line=line,
        bundles=bundles,
        withheld=(),
        prefix=kept_prefix(cdr.prefix),
        reason=without_numbers(cdr.reason),
        cost=cdr.cost and replace(cdr.cost, prefix=kept_prefix(cdr.cost.prefix)),
        cost_reason=without_numbers(cdr.cost_reason),
    )


def strip_row(row: dict[str, object], how: str) -> dict[str, object]:
    """The same for a row of a daily file, which may lack the later columns."""
    cell = {
        name: str(row.get(name) or "") for name in ("line", "prefix", "reason", "cost_reason", "payer_reason")
    }
    line, payer_reason = kept_line(cell["line"], how), cell["payer_reason"]
    new = {
        "caller": "",
        "number": "",
        "line": line,
        "prefix": kept_prefix(cell["prefix"]),
        "reason": without_numbers(cell["reason"]),
        "cost_reason": without_numbers(cell["cost_reason"]),
        "payer_reason": payer_reason
        if line
        else payer_reason.replace(f"Line {cell['line']} ", "A phone ", 1),
    }
    return {name: new.get(name, value) for name, value in row.items()}


def strip_entry(entry: JournalEntry) -> JournalEntry:
    """A note is the operator's own text, or names a line or a number."""
    return entry if entry.note == ON_USAGE else replace(entry, note="")


def is_same_entry(archived: JournalEntry, entry: JournalEntry) -> bool:
    """The store may give an entry again after erasing took its note."""
    return archived in (entry, strip_entry(entry))


def strip_change(change: Change) -> Change:
    """Who did what, and when, stays. So do the sums."""
    before, after = (
        {name: value for name, value in values.items() if name in _FIGURES}
        for values in (change.before, change.after)
    )
    subject = "" if change.action.startswith("line.") else change.subject
    return replace(change, subject=subject, before=before, after=after)
