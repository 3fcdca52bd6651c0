"""Finding the account and line that pay for a call, and whether the called number is one of ours."""

import logging

from rater.errors import RaterError
from rater.ledger.account import Account
from rater.ledger.calls import Call
from rater.ledger.directory import Directory, Owner
from rater.pricing.match import normalise
from rater.rating.parties import Parties
from rater.tariff.catalog import Catalog

log = logging.getLogger(__name__)

_LONGEST_INTERNAL_NUMBER = 8
_MOST_DOUBTS = 20


class Payers:
    def __init__(self, directory: Directory, catalog: Catalog) -> None:
        self.directory = directory
        self._catalog = catalog
        self._doubted: set[str] = set()

    def find(self, parties: Parties, switch: str, at_us: int) -> Parties:
        """With the account and line that pay. The account stays empty if none, or more than one, fits."""
        account, number = self.directory.accounts.get(parties.account_code), parties.payer_number
        owners = self.directory.by_endpoint(switch, parties.endpoint, at_us)
        if account:
            owners = [owner for owner in owners if owner[0] is account]
        if not owners and number:
            owners = self._with_number(number, at_us) or self.directory.by_endpoint(switch, number, at_us)
            if account:
                owners = [owner for owner in owners if owner[0] is account]
        if len(owners) == 1:
            account, line, number = owners[0][0], owners[0][1].name, ""
        else:
            line = parties.endpoint or number
        on_net = self.on_net(parties, account, switch, at_us)
        return parties.but(
            account=account.name if account else "", line=line, payer_number=number, on_net=on_net
        )

    def keep(self, call: Call, redirected: Parties) -> Parties:
        """A call that is sent to another number keeps the payer that was found for it."""
        paying, account = call.parties, self.directory.accounts.get(call.parties.account)
        on_net = self.on_net(redirected, account, call.switch, call.dialled_us)
        return redirected.but(
            account=paying.account, line=paying.line, payer_number=paying.payer_number, on_net=on_net
        )

    def on_net(self, parties: Parties, payer: Account | None, switch: str, at_us: int) -> str:
        if parties.direction != "out" or not parties.number:
            return ""
        phone = parties.called_endpoint
        owners = self.directory.by_endpoint(switch, phone, at_us) if phone else []
        if owners := owners or self._with_number(parties.number, at_us, payer):
            return next((line.kind for account, line in owners if account is payer), "network")
        if phone and not is_public(parties.number):
            return "fixed"
        if phone and phone not in self._doubted and len(self._doubted) < _MOST_DOUBTS:
            # It keeps its usual price: a trunk that the settings fail to name must not make calls free.
            self._doubted.add(phone)
            log.warning(
                "a public number went to an endpoint that is no trunk and no line; add it to one of those",
                extra={"switch": switch, "endpoint": phone},
            )
        return ""

    def _with_number(self, number: str, at_us: int, dialled_by: Account | None = None) -> list[Owner]:
        def in_full(owner: Account) -> str:
            try:
                return normalise(self._catalog.get((dialled_by or owner).plan_at(at_us)), number)
            except RaterError:
                return number

        return self.directory.by_number(number, at_us, in_full)


def is_public(number: str) -> bool:
    return number.startswith(("+", "0")) or (number.isdigit() and len(number) > _LONGEST_INTERNAL_NUMBER)
