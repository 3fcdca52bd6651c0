"""The one record of a call: who called whom, over which trunk, and who pays.

A switch's leg, the dialplan's question, a live call and its reservation each hold one. The two functions
that turn it into what is priced and what is written down are here, so a new field touches only this file.
"""

from typing import Self

import msgspec

from rater.pricing.usage import Usage
from rater.rating.cdr import Cdr


class Parties(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True, gc=False):
    """Stored with reservations and spooled calls, so fields can be added but never renamed."""

    number: str = ""  # as sent, after the trunk's technical prefix and number format are applied
    caller: str = ""  # the caller id sent along
    trunk: str = ""  # empty for an on-net call
    called_endpoint: str = ""  # the phone of an on-net call

    # What the switch knows of who pays, tried in this order. After a forward they name the forwarder.
    account_code: str = msgspec.field(default="", name="payer")
    endpoint: str = ""
    payer_number: str = ""

    # What `charging.payers` makes of that.
    account: str = ""  # empty if nobody was found to pay
    line: str = ""  # with no such line, the endpoint or number
    on_net: str = ""  # as in `Usage`

    def but(self, **changes: str | bool) -> Self:
        return msgspec.structs.replace(self, **changes)

    def usage(self, start_us: int, seconds: int = 0) -> Usage:
        return Usage(start_us, self.number, seconds, caller=self.caller, on_net=self.on_net)

    def write_to(self, cdr: Cdr) -> None:
        """An unrated CDR keeps what the switch gave, so that a re-rate can find the payer."""
        cdr.account, cdr.line, cdr.trunk = self.account or self.account_code, self.line, self.trunk
        cdr.payer_number = self.payer_number
