"""A wallet in memory, for ledger steps at exact moments. A second costs a cent, and a slice is 100 s."""

from pathlib import Path

from msgspec.structs import replace

from rater.billing.settings import BillingSettings
from rater.billing.standing import Standing, save_standing
from rater.carriers.costs import Costs
from rater.carriers.routes import Router, RoutingSettings
from rater.charging.correcting import charge_reported
from rater.charging.fee_posting import post_fees
from rater.charging.granting import grant
from rater.charging.rules import Rules
from rater.charging.settings import ChargingSettings, FraudSettings
from rater.charging.settling import settle
from rater.ledger.calls import Call, EndedCall
from rater.ledger.wallet import Wallet
from rater.rating.cdr import Cdr
from rater.rating.parties import Parties
from rater.tariff.catalog import Catalog
from rater.units.times import SECOND_US
from tests.support.customers import customer, local
from tests.support.runtimes import FIXED, write_plan

CENT = 10**7
NOON = local("2026-03-02T12:00")
OUT = Parties(number=FIXED, trunk="trunk", account="acme")
RINGING = Call(id="pbx:a", switch="pbx", origin="phone", parties=OUT, dialled_us=NOON - SECOND_US)
TALKING = replace(RINGING, answered_us=NOON)
INCOMING = '[[rate]]\ndirection = "in"\nper_minute = "0.60"\nincrement = "1/1"\n'
POOL = '[bundle.pool]\nminutes = 1\ncovers = ["national"]\n'


def at(seconds):
    return NOON + seconds * SECOND_US


class Steps:
    """With `cents`, the account is prepaid. `more` goes after the plan's rate, and `head` before it."""

    def __init__(self, folder, cents=None, more="", head="", **terms):
        costs, self.wallet = Costs(catalog := Catalog(), []), Wallet("acme")
        settings = ChargingSettings(slice_seconds=100), FraudSettings(), BillingSettings()
        self.rules = Rules(catalog, {}, *settings, costs, Router(costs, [], RoutingSettings()))
        self.plan = Path(write_plan(folder, "0.60", "1/1", more=more))
        self.plan.write_text(f"{head}\n{self.plan.read_text()}")
        self.wallet.set_account(customer(str(self.plan), prepaid=cents is not None, **terms))
        self.wallet.post("topup", (cents or 0) * CENT, "", NOON)

    def change(self, **fields):
        self.wallet.set_account(replace(self.wallet.account, **fields))

    def post_fees(self, at_us):
        """Puts fees and tax on the balance, from March on."""
        self.rules.billing.post_fees_from = "always"
        if not self.wallet.standing:
            save_standing(self.wallet, Standing(first_month="2026-03", posted_until="2026-03"))
        post_fees(self.wallet, self.rules, at_us)

    def grant(self, call, seconds=0, **options):
        return grant(self.wallet, self.rules, call, at(seconds), **options)

    def charged(self, call, seconds, **facts):
        """The cents that its end takes."""
        before = self.wallet.balance_nanos
        settle(self.wallet, self.rules, EndedCall(call=call, ended_us=at(seconds), **facts), at(seconds))
        return (before - self.wallet.balance_nanos) // CENT

    def reported(self, at_us, seconds=60, line=""):
        """Charges a call that is reported at its answer, and gives its CDR."""
        draft = Cdr(
            id=f"row{len(self.wallet.cdrs)}", account="acme", line=line, number=FIXED, answer_us=at_us,
            end_us=at_us + seconds * SECOND_US, quantity=seconds, source="file",
        )  # fmt: skip
        return charge_reported(self.wallet, self.rules, draft, at_us)
