"""The one record of a call: who called whom, over which trunk, and who pays.

A switch's leg, the dialplan's question, a live call and its reservation each hold one. The two functions
that turn it into what is priced and what is written down are here, so a new field touches only this file.
"""

from typing import Self

import msgspec

from rater.pricing.usage import Usage
from rater.rating.cdr import Cdr


class Action:
    DIALLED = "dialled"
    TRANSFERRED = "transferred"
    FORWARDED = "forwarded"
    PAGED = "paged"
    CONFERENCE = "conference"  # it began the conference, or dialled a guest into it
    ORIGINATED = "originated"  # a program placed the call for it, as in click-to-call
    CALLED = "called"  # the PBX sent a call to its number out again
    USED = "used"  # a usage record names it


class Parties(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True, gc=False):
    """Stored with reservations and spooled calls, so fields can be added but never renamed."""

    direction: str = "out"  # "in" for a call from a trunk; `number` is then ours, and its owner pays
    number: str = ""  # as sent, after the trunk's technical prefix and number format are applied
    caller: str = ""  # the caller id sent along
    trunk: str = ""  # empty for an on-net call
    called_endpoint: str = ""  # the phone or tie line of an on-net call
    unlisted: bool = False  # it left by a host or gateway that the settings do not name as a trunk
    emergency: bool = False  # the dialplan passed it as an emergency call, whatever its number

    # What the switch knows of who pays, tried in this order. After a forward they name the forwarder.
    account_code: str = msgspec.field(default="", name="payer")
    endpoint: str = ""  # "1001", or "1001@domain" where the switch knows the domain
    payer_number: str = ""  # ours, which an incoming call was made to before it was sent out again
    payer_caller_id: str = ""  # what one of our phones says its number is; never an outside caller's
    action: str = ""  # what that party did to cause the leg, one of the values of `Action`

    # What `charging.payers` makes of that.
    account: str = ""  # empty if nobody was found to pay
    line: str = ""  # with no such line, the endpoint or number
    found_by: str = ""  # as in `Cdr`
    on_net: str = ""  # as in `Usage`

    def but(self, **changes: str | bool) -> Self:
        return msgspec.structs.replace(self, **changes)

    def usage(self, start_us: int, seconds: int = 0) -> Usage:
        return Usage(
            start_us, self.number, seconds, "call", self.direction, self.caller,
            on_net=self.on_net, emergency=self.emergency,
        )  # fmt: skip

    def write_to(self, cdr: Cdr) -> None:
        """An unrated CDR keeps what the switch gave, so that a re-rate can find the payer."""
        cdr.account, cdr.line, cdr.trunk = self.account or self.account_code, self.line, self.trunk
        cdr.action = self.action
        cdr.found_by = self.found_by
        cdr.payer_number, cdr.payer_caller_id = self.payer_number, self.payer_caller_id
