"""Finding the account and line that pay for a call, and whether the called number is one of ours."""

import logging

from rater.charging.call import Call
from rater.errors import RaterError
from rater.ledger.account import Account
from rater.ledger.directory import Directory, Owner
from rater.pricing.match import normalise
from rater.tariff.catalog import Catalog

log = logging.getLogger(__name__)

_LONGEST_INTERNAL_NUMBER = 8
_MOST_DOUBTS = 20


class Payers:
    def __init__(self, directory: Directory, catalog: Catalog) -> None:
        self.directory = directory
        self._catalog = catalog
        self._doubted: set[str] = set()

    def assign(self, call: Call, account_code: str, endpoint: str, number: str) -> bool:
        """Set the call's account and line. False if no account, or more than one, fits."""
        at_us = call.answered_us or call.dialled_us
        account = self.directory.accounts.get(account_code)
        owners = self.directory.by_endpoint(call.switch, endpoint, at_us)
        if account:
            owners = [owner for owner in owners if owner[0] is account]
        if not owners and number:
            owners = self._with_number(number, at_us) or self.directory.by_endpoint(
                call.switch, number, at_us
            )
            if account:
                owners = [owner for owner in owners if owner[0] is account]
        if len(owners) == 1:
            call.account, call.line = owners[0][0].name, owners[0][1].name
            call.payer_number = ""
        else:
            call.account, call.line = account.name if account else "", endpoint or number
            call.payer_number = number
        call.payer = "" if call.account else account_code
        return bool(call.account)

    def note_on_net(self, call: Call, internal: bool = False, called_endpoint: str = "") -> None:
        """`internal` says that the switch sent the call to one of its own phones."""
        at_us = call.answered_us or call.dialled_us
        owners = self.directory.by_endpoint(call.switch, called_endpoint, at_us) if internal else []
        owners = owners or self._with_number(call.number, at_us, self.directory.accounts.get(call.account))
        if owners:
            own = [line for account, line in owners if account.name == call.account]
            call.on_net = own[0].kind if own else "network"
        elif internal and not is_public(call.number):
            call.on_net = "fixed"
        elif internal and called_endpoint not in self._doubted and len(self._doubted) < _MOST_DOUBTS:
            # It keeps its usual price: a trunk that the settings fail to name must not make calls free.
            self._doubted.add(called_endpoint)
            log.warning(
                "a public number went to an endpoint that is no trunk and no line; add it to one of those",
                extra={"switch": call.switch, "endpoint": called_endpoint},
            )

    def _with_number(self, number: str, at_us: int, dialled_by: Account | None = None) -> list[Owner]:
        def in_full(owner: Account) -> str:
            try:
                return normalise(self._catalog.get((dialled_by or owner).plan_at(at_us)), number)
            except RaterError:
                return number

        return self.directory.by_number(number, at_us, in_full)


def is_public(number: str) -> bool:
    return number.startswith(("+", "0")) or (number.isdigit() and len(number) > _LONGEST_INTERNAL_NUMBER)
