"""What the rows of a usage file become."""

from collections.abc import Callable
from datetime import tzinfo
from typing import Protocol

import msgspec
from msgspec.structs import replace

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
    forwarded_from: str = ""  # our number that was called, if the switch sent that call out again
    only_if_priced: bool = (
        False  # a switch's incoming call: no CDR if it is free or has no price, unless asked
    )
    shares_row: bool = False  # the row of a forwarded call gives two records, and this is the second

    def as_incoming(self, number: str) -> "UsageRecord":
        """The leg by which this row's call came in, to our `number`."""
        usage = replace(self.usage, number=number, direction="in")
        return replace(self, usage=usage, endpoint="", forwarded_from="", only_if_priced=True)

    def follow(self, outgoing: "UsageRecord") -> None:
        """Makes this incoming leg the second record of the row of `outgoing`."""
        outgoing.forwarded_from, self.shares_row = self.usage.number, True
        if name := self.id or self.unique_id:
            self.id = f"{name}-in"


class Skipped(msgspec.Struct, gc=False):
    """A row that is in order, but has nothing to price."""

    line_number: int
    reason: str


FREE_INCOMING = "inbound and free, or with no incoming rate"
INTERNAL = "internal"
JOINED = "part of a call on another line"

Entry = UsageRecord | Skipped | Problem


class Dialling(Protocol):
    """How numbers are sent to one trunk."""

    def number(self, sent: str) -> str: ...

    def caller(self, sent: str) -> str: ...


class _AsWritten:
    def number(self, sent: str) -> str:
        return sent

    caller = number


AS_WRITTEN: Dialling = _AsWritten()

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
