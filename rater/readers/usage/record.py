"""What the rows of a usage file become."""

from collections.abc import Callable
from datetime import tzinfo
from typing import Protocol

import msgspec

from rater.pricing.usage import Usage
from rater.readers.sheets.blocks import Problem
from rater.readers.sheets.options import DETECT, ReadOptions


class UsageRecord(msgspec.Struct, gc=False):
    line_number: int
    usage: Usage
    id: str = ""
    account: str = ""
    line: str = ""
    plan: str = ""
    trunk: str = ""
    end_us: int = 0  # 0 if the file does not say
    endpoint: str = ""  # the phone that dialled, from its channel's name
    unique_id: str = ""  # the switch's id: of the caller's channel if `times_caller`, else of the trunk's
    times_caller: bool = False  # the row follows the caller, so it may include prompts and ringing


class Skipped(msgspec.Struct, gc=False):
    """A row that is in order, but has nothing to price."""

    line_number: int
    reason: str


Entry = UsageRecord | Skipped | Problem


class Dialling(Protocol):
    """How numbers are sent to one trunk."""

    def number(self, sent: str) -> str: ...

    def caller(self, sent: str) -> str: ...


# By endpoint or gateway, and technology. None if that is no trunk.
FindTrunk = Callable[[str, str], Dialling | None]


class UsageOptions(msgspec.Struct, kw_only=True):
    asterisk_trunks: FindTrunk
    freeswitch_trunks: FindTrunk
    dialling: Dialling | None = None  # for rows that name no trunk; None leaves their numbers as they are
    # The zone of times with no offset, given a row's account and plan. It may raise a RaterError.
    local_zone: Callable[[str, str], tzinfo]
    extension_digits: int = 4
    read: ReadOptions = DETECT
