"""Recognising a call in a file as one that is in the archive already."""

from rater.errors import RaterError
from rater.rating.cdr import Cdr
from rater.rating.parties import Parties
from rater.readers.usage.record import UsageRecord
from rater.records.archive import Archive
from rater.records.stripping import ERASED
from rater.units.times import QUARTER_HOUR_US, SECOND_US

# Files have whole seconds, and the switch writes its CDR a moment after the event.
NEAR_US = 2 * SECOND_US
_LONGEST_CALL_US = 16 * QUARTER_HOUR_US
_WIDEST_ZONE_US = 56 * QUARTER_HOUR_US
REACH_US = _LONGEST_CALL_US + _WIDEST_ZONE_US  # how long before a record its duplicate can be answered


class TimeZoneSuspectError(RaterError):
    """The record matches a live call only if its times are in another zone."""


def record_end_us(record: UsageRecord) -> int:
    usage = record.usage
    return record.end_us or usage.start_us + (usage.quantity * SECOND_US if usage.service == "call" else 0)


def find_duplicate(
    archive: Archive, record: UsageRecord, parties: Parties, numbers: set[str], zone_is_sure: bool
) -> Cdr | None:
    start_us, end_us = record.usage.start_us, record_end_us(record)

    def answered(from_us: int, to_us: int) -> list[Cdr]:
        cdrs = [cdr for number in numbers for cdr in archive.calls_to(number, from_us, to_us)]
        return sorted(
            (cdr for cdr in cdrs if _may_be(record, parties, cdr)), key=lambda cdr: _distance(record, cdr)
        )

    if near := answered(start_us - NEAR_US, start_us + NEAR_US):
        return near[0]
    if zone_is_sure and not record.times_caller:
        return None
    reach_us = 0 if zone_is_sure else _WIDEST_ZONE_US
    around = [
        cdr for cdr in answered(start_us - _LONGEST_CALL_US - reach_us, end_us + reach_us) if cdr.switch
    ]
    for cdr in around if record.times_caller else ():
        # The row may start with a prompt before the leg, or be the part of it after a transfer.
        if cdr.answer_us < end_us + SECOND_US and (
            start_us + SECOND_US < cdr.end_us or (cdr.estimated and _same_channel(record, cdr))
        ):
            return cdr
    for cdr in () if zone_is_sure else around:
        shift_us = cdr.end_us - end_us
        whole_quarters = abs(shift_us) > NEAR_US and (shift_us + NEAR_US) % QUARTER_HOUR_US <= 2 * NEAR_US
        as_long = record.times_caller or abs(cdr.quantity - record.usage.quantity) <= 1
        if _same_channel(record, cdr) or (whole_quarters and as_long):
            raise TimeZoneSuspectError(
                f"line {record.line_number} looks like the live call {cdr.id}, but hours away, so the file's "
                "times seem to be in another zone than the plan's. Give --timezone, such as UTC "
                "(for a switch's cdr_file, cdr_timezone)."
            )
    return None


def _same_channel(record: UsageRecord, cdr: Cdr) -> bool:
    return bool(record.unique_id) and record.unique_id in (cdr.origin, cdr.id.partition(":")[2])


def _may_be(record: UsageRecord, parties: Parties, cdr: Cdr) -> bool:
    if cdr.direction != record.usage.direction:
        return False
    if cdr.stripped:
        # An erased account has no lines left, so the record may seem to be nobody's, or the next holder's.
        alike = abs(cdr.quantity - record.usage.quantity) <= 1 and (
            cdr.stripped == ERASED or cdr.account == parties.account
        )
        return _same_channel(record, cdr) if record.unique_id and cdr.origin else alike
    if not cdr.switch:
        # From a file too. Records with ids of their own are told apart by those.
        by_id = (record.unique_id and cdr.origin) or (record.id and cdr.id.count(":") > 1)
        same = cdr.account == (parties.account or parties.account_code) and cdr.line == parties.line
        return not by_id and same and cdr.quantity == record.usage.quantity
    if _same_channel(record, cdr):
        return True  # even if, after a forward or transfer, the file names another payer than we did
    if cdr.account not in (parties.account or cdr.account, ""):
        return False
    if not (record.unique_id and cdr.origin):
        return True
    # Another channel: through a Local or loopback channel the same call, but mostly another to that number.
    off_us = record.usage.start_us - cdr.answer_us if cdr.estimated else record_end_us(record) - cdr.end_us
    return (off_us + NEAR_US) % QUARTER_HOUR_US <= 2 * NEAR_US and cdr.line in (parties.line or cdr.line, "")


def _distance(record: UsageRecord, cdr: Cdr) -> tuple[bool, int]:
    return not _same_channel(record, cdr), abs(cdr.end_us - record_end_us(record))
