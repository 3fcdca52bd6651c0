"""Who pays for a call, by one rule for every switch, and whether the called number is one of ours.

1. The account code, if an account has that name. The others then only pick its line.
2. The endpoint of the party that caused the leg.
3. The number of ours that was called, for an incoming call and for one that is sent out again.
4. A phone's caller id, if the settings allow it. It must be a line's number.
"""

from collections.abc import Iterator

from rater.charging.settings import ChargingSettings
from rater.errors import RaterError
from rater.ledger.account import Account
from rater.ledger.calls import Call
from rater.ledger.directory import Directory, Owner
from rater.pricing.match import normalise
from rater.rating.parties import Parties
from rater.tariff.catalog import Catalog

_LONGEST_INTERNAL_NUMBER = 8


class Payers:
    def __init__(self, directory: Directory, catalog: Catalog, settings: ChargingSettings) -> None:
        self.directory = directory
        self._catalog = catalog
        self._settings = settings

    def find(self, parties: Parties, switch: str, at_us: int) -> Parties:
        """With the account and line that pay. The account stays empty if none, or more than one, fits."""
        account = self.directory.accounts.get(parties.account_code)
        if parties.direction == "in" and (called := self._with_number(parties.number, at_us)):
            # The code on an incoming channel may be the trunk's own.
            account = account if any(owner is account for owner, _ in called) else None
        owners: list[Owner] = []
        for clue, owners in self._candidates(parties, switch, at_us):
            if owners := [each for each in owners if account is None or each[0] is account]:
                found_by = "code" if account else clue
                break
        if len(owners) == 1:
            account, line = owners[0]
            paying = parties.but(
                account=account.name, line=line.name, found_by=found_by, payer_number="", payer_caller_id=""
            )
        else:
            name = parties.endpoint or parties.payer_number or parties.payer_caller_id
            paying = parties.but(
                account=account.name if account else "", line=name, found_by="code" if account else ""
            )
        return self.routed(paying, switch, at_us)

    def keep(self, call: Call, redirected: Parties) -> Parties:
        """A call that is sent to another number keeps the payer that was found for it."""
        paying = call.parties.but(
            number=redirected.number,
            trunk=redirected.trunk,
            called_endpoint=redirected.called_endpoint,
            unlisted=redirected.unlisted,
            emergency=redirected.emergency,
            on_net="",
        )
        return self.routed(paying, call.switch, call.dialled_us)

    def routed(self, parties: Parties, switch: str, at_us: int) -> Parties:
        """With what the lines tell of where it went: to one of ours, or out by a trunk that is not listed."""
        if parties.direction != "out" or not parties.number:
            return parties
        payer, phone = self.directory.accounts.get(parties.account), parties.called_endpoint
        owners = self.directory.by_endpoint(switch, phone, at_us) if phone else []
        if owners := owners or self._with_number(parties.number, at_us, payer):
            return parties.but(on_net=next((line.kind for each, line in owners if each is payer), "network"))
        if not phone:
            return parties
        # A trunk that the settings fail to name must not make calls free.
        return (
            parties.but(trunk=phone, unlisted=True)
            if is_public(parties.number)
            else parties.but(on_net="fixed")
        )

    def _candidates(self, parties: Parties, switch: str, at_us: int) -> Iterator[tuple[str, list[Owner]]]:
        by_endpoint = self.directory.by_endpoint
        if parties.direction == "in":
            yield "number", self._with_number(parties.number, at_us)
        if parties.endpoint:
            yield "endpoint", by_endpoint(switch, parties.endpoint, at_us)
        if number := parties.payer_number:
            yield "number", self._with_number(number, at_us) or by_endpoint(switch, number, at_us)
        if "@" in parties.endpoint:
            yield "endpoint", by_endpoint(switch, "@" + parties.endpoint.rpartition("@")[2], at_us)
        if parties.payer_caller_id and self._settings.payer_by_caller_id:
            yield "caller-id", self._with_number(parties.payer_caller_id, at_us)

    def _with_number(self, number: str, at_us: int, dialled_by: Account | None = None) -> list[Owner]:
        def in_full(owner: Account) -> str:
            try:
                return normalise(self._catalog.get((dialled_by or owner).plan_at(at_us)), number)
            except RaterError:
                return number

        return self.directory.by_number(number, at_us, in_full)


def is_public(number: str) -> bool:
    return number.startswith(("+", "0")) or (number.isdigit() and len(number) > _LONGEST_INTERNAL_NUMBER)
