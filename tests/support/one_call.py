"""One `LiveCall` and all that its commands act on, in memory. A second costs a cent, and a slice is 100 s.

Times are seconds since noon. The ledger's steps are the real ones, on a wallet that is never committed.
"""

from decimal import Decimal

import pytest
from msgspec.structs import replace

from rater.billing.settings import BillingSettings
from rater.carriers.costs import Costs
from rater.carriers.routes import Router, RoutingSettings
from rater.charging.lifecycle import ASKED, RINGING, TALKING, Command, LiveCall
from rater.charging.rules import Rules
from rater.charging.settings import ChargingSettings, FraudSettings
from rater.errors import StoreDownError
from rater.ledger.calls import Call, authorisation_id
from rater.ledger.wallet import Wallet
from rater.rating.parties import Parties
from rater.switch.settings import SwitchSettings, TrunkSettings
from rater.tariff.catalog import Catalog
from rater.units.times import SECOND_US
from tests.support.customers import customer, local
from tests.support.runtimes import FIXED, write_plan

CENT = 10**7
NOON = local("2026-03-02T12:00")
OUT = Parties(number=FIXED, trunk="trunk", account="acme")
DOWN = StoreDownError("it is down")
_CATALOG = Catalog()
# Incoming calls are free until noon.
_INCOMING = """[[rate]]
direction = "in"
per_minute = "0.60"
increment = "1/1"
valid_from = 2026-03-02T12:00:00+01:00
"""


def at(seconds):
    return 0 if seconds is None else NOON + round(seconds * SECOND_US)


@pytest.fixture(scope="session")
def cent_plan(tmp_path_factory):
    return write_plan(tmp_path_factory.mktemp("plan"), "0.60", "1/1", more=_INCOMING)


@pytest.fixture
def acme(cent_plan):
    return lambda *arguments, **options: Customer(cent_plan, *arguments, **options)


class Customer:
    """With `cents`, the account is prepaid. With a `cost_plan`, a call must earn a margin of 10%."""

    def __init__(self, plan, cents=None, store_down="refuse", cost_plan="", **terms):
        self.wallet, self.calls, self.store_is_up = Wallet("acme"), [], True
        charging = ChargingSettings(slice_seconds=100, store_down=store_down)
        switches = [SwitchSettings(name="pbx", trunk=[TrunkSettings(name="trunk", cost_plan=cost_plan)])]
        costs = Costs(_CATALOG, switches)
        router = Router(costs, switches, RoutingSettings(least_margin_percent=Decimal(10)))
        self.rules = Rules(_CATALOG, {}, charging, FraudSettings(), BillingSettings(), costs, router)
        self.wallet.set_account(customer(plan, prepaid=cents is not None))
        self.change(**terms)
        self.top_up(cents or 0)

    def change(self, **terms):
        self.wallet.set_account(replace(self.wallet.account, **terms))
        self.rules.accounts["acme"] = self.wallet.account

    def top_up(self, cents):
        self.wallet.post("topup", cents * CENT, "", NOON)

    @property
    def reserved(self):
        return self.wallet.reserved_nanos // CENT

    @property
    def charged(self):
        return [cdr.amount_nanos // CENT for cdr in self.wallet.cdrs]

    def meet(self, now=0, **facts):
        """A call of which nothing has been told yet."""
        self.calls.append(OneCall(self, now, **facts))
        return self.calls[-1]

    def ringing(self, now=0, **facts):
        return self.meet(now, **facts).tell("changed")

    def talking(self, **facts):
        """Dialled five seconds before noon, and answered at noon."""
        return self.ringing(-5, **facts).until(0).answer()

    def dialplan(self, **facts):
        return self.meet(state=ASKED, name=authorisation_id("pbx", "phone"), **facts)

    def over_http(self, now=0, **facts):
        return self.meet(now, source="api", **facts)


class OneCall:
    def __init__(
        self, account, now, name="pbx:a", parties=OUT, source="live", state=RINGING, answered=None,
        picked_up=False, is_new=True,
    ):  # fmt: skip
        self.account, self.now, self.link = account, now, 1 if source == "live" else None
        self.timer = self.alarm = self.verdict = self.spooled = None
        self.commands, self.hangups = [], []
        self.is_slow = False  # then a step waits for `finish`
        dialled = now if answered is None else answered - 5
        call = Call(
            id=name, switch="pbx", parties=parties, origin="phone", source=source, dialled_us=at(dialled),
            answered_us=at(answered),
        )  # fmt: skip
        state = state if answered is None else TALKING
        self.life = LiveCall(account.rules, call, state, float("inf") if is_new else 0, picked_up)

    def tell(self, event, *arguments):
        return self.run(getattr(self.life, event)(at(self.now), *arguments))

    def answer(self, picked_up=False):
        return self.tell("answered", at(self.now), picked_up)

    def hang_up(self):
        return self.tell("ended", self.life.call.answered_us, at(self.now), False)

    def ask(self):
        """Gives the refusal's reason or the seconds granted, and "waits" if there is no verdict yet."""
        self.verdict = None
        return self.tell("asked", self.link).outcome

    @property
    def outcome(self):
        if self.verdict is None:
            return "waits"
        return self.verdict.grant_seconds if self.verdict.allowed else self.verdict.reason

    @property
    def is_forgotten(self):
        return Command.FORGET in self.commands

    def until(self, seconds):
        """Let the time pass. The switch's timer never fires by itself."""
        for _ in range(1000):
            if self.alarm is None or self.alarm > seconds or self.is_forgotten:
                self.now = seconds
                return self
            self.now, self.alarm = max(self.now, self.alarm), None
            self.tell("woke", self.link)
        raise AssertionError("it keeps waking")

    def step(self):
        if not self.account.store_is_up:
            return DOWN
        return self.life.step(self.account.wallet, at(self.now), at(self.now), 1000)

    def finish(self):
        self.is_slow = False
        return self.tell("step_done", self.step())

    def run(self, commands):
        for command in commands:
            self.commands.append(command)
            self._obey(command)
        return self

    def _obey(self, command):
        life = self.life
        match command:
            case Command.RUN_STEP if not self.is_slow:
                self.finish()
            case Command.SET_TIMER | Command.CLEAR_TIMER if self.link:
                self.timer = (life.deadline_us - NOON) / SECOND_US if command is Command.SET_TIMER else None
            case Command.HANG_UP | Command.REFUSE if self.link:
                self.hangups.append((command, life.reason, round(self.now, 1)))
            case Command.WAKE:
                self.alarm = (life.wake_us - NOON) / SECOND_US if life.wake_us else None
            case Command.REPLY:
                self.verdict = self.verdict or life.verdict
            case Command.RELEASE:
                self.account.wallet.release(life.call.id)
            case Command.SPOOL:
                self.spooled = life.as_ended()
            case Command.END_RINGING:
                for other in self.account.calls:
                    other.tell("credit_ran_out", life.grant)
