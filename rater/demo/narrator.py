"""What the demo prints. Every figure is read back from the ledger or the archive."""

import asyncio
import errno
from collections import Counter
from dataclasses import dataclass
from decimal import Decimal

from rich.console import Console

from rater.accounts.views import list_accounts
from rater.carriers.margin import margin_report
from rater.demo.customers import CUSTOMERS, Cue
from rater.finance.audit import audit
from rater.rating.cdr import Cdr, bundle_name
from rater.records.archive import Archive
from rater.records.search import CdrFilter
from rater.runtime.runtime import Runtime
from rater.units.money import format_amount

_ROW = "  {:<9}{:<16}{:<23.22}{:>6}{:>12}{:>10}  {}"
_MARGIN = "  {:<9}{:>7}{:>14}{:>14}{:>14}{:>10}{:>9}"
_TOTAL = "  {:<9}{:<24}{:>7}{:>10}{:>16}{:>12}"
_ROWS_ON_A_SCREEN = 20
_NEXT_STEPS = """\
  rater init      writes the settings, and prints what to paste into Asterisk or FreeSWITCH
  rater doctor    checks the login, the permissions, the clock, the trunks and the tariffs
  rater run       starts rating its calls"""


@dataclass
class _Totals:
    calls: int = 0
    seconds: int = 0
    amount_nanos: int = 0


class _Screen(Console):
    def on_broken_pipe(self) -> None:
        # Rich would exit on the spot, while the daemon is still to be stopped.
        raise BrokenPipeError(errno.EPIPE, "the output was closed")


class Narrator:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._console = _Screen(markup=False, highlight=False, emoji=False, soft_wrap=True)
        self._told: set[str] = set()
        self._rows = 0
        self._way_in = ""

    def say(self, text: str = "", style: str = "") -> None:
        self._console.print(text, style=style)

    def welcome(self, url: str, token: str, pbx_port: int, endless: bool) -> None:
        self._way_in = f"The console is at {url}/; log in with {token}" if endless else ""
        self.say("rater demo", "bold")
        self.say(f"The real daemon and store, attached to a simulated Asterisk on port {pbx_port}.")
        self.say("Answers are backdated, so that long calls take a moment.\n")
        self.say(f"  Console      {url}/", "bold")
        self.say(f"  Log in with  {token}")
        self.say(f"  Metrics      {url}/metrics")
        self.say(
            "\nCtrl-C ends the demo."
            if endless
            else "\nThese close when the demo ends. To look around, run `rater demo --keep-running`."
        )
        self.say()
        for customer in CUSTOMERS:
            money = f"prepaid, with {customer.credit}" if customer.credit else "postpaid"
            limit = f", with a limit of {customer.credit_limit}" if customer.credit_limit else ""
            pool = ", with a shared bundle of minutes" if customer.pool_units else ""
            self.say(f"  {customer.name:<9}{customer.plan:<24}{money}{limit}{pool}")
        self.say()

    def heading(self) -> None:
        self.say(_ROW.format("account", "number", "destination", "length", "price", "balance", ""), "bold")

    async def charged(self, cdr: Cdr) -> None:
        balance, price = "-", "unrated"
        if cdr.amount_nanos is not None:
            price = f"{cdr.amount} {cdr.currency}"
            balance = format_amount(
                await self._runtime.ledger.do(cdr.account, lambda wallet: wallet.balance_nanos)
            )
        bundles = ", ".join(dict.fromkeys(bundle_name(key) for key in cdr.bundles))
        note = cdr.reason or (cdr.cut and f"cut: {cdr.cut}") or (bundles and f"from the bundle {bundles}")
        row = _ROW.format(
            cdr.account, cdr.number, cdr.destination or "-", _length(cdr.quantity), price, balance, note
        )
        self.say(row.rstrip(), "red" if cdr.cut or cdr.reason else "green" if bundles else "")
        await self._alerts()
        self._rows += 1
        if self._way_in and self._rows % _ROWS_ON_A_SCREEN == 0:
            self.say(f"\n{self._way_in}\n", "dim")
            self.heading()

    def refused(self, cue: Cue, reason: str) -> None:
        self.say(_ROW.format(cue.account, cue.number, "-", "-", "-", "-", f"refused: {reason}"), "red")

    async def summary(self, after_seq: int) -> bool:
        """Of the CDRs that came after `after_seq`. False if the audit finds a fault."""
        report = await audit(self._runtime)
        totals, kinds = await asyncio.to_thread(_add_up, self._runtime.archive, after_seq)
        calls = kinds["rated"] + kinds["unrated"]
        self.say(
            f"\nSummary: {calls} call{'s' * (calls != 1)} in the archive; {kinds['rated']} rated, "
            f"{kinds['unrated']} unrated, {kinds['cut']} cut.",
            "bold",
        )
        self.say(_TOTAL.format("account", "plan", "calls", "length", "charged", "balance"), "bold")
        for account in await list_accounts(self._runtime):
            own = totals.get(account.name, _Totals())
            charged = f"{format_amount(own.amount_nanos)} {account.currency}"
            length = _length(own.seconds)
            self.say(_TOTAL.format(account.name, account.plan, own.calls, length, charged, account.balance))
        await self._margins(after_seq)
        for fault in report.faults:
            self.say(fault, "red")
        verdict = (
            f"{len(report.faults)} faults" if report.faults else "clean. Balances, journal and CDRs agree"
        )
        self.say(f"\nAudit: {verdict}.", "red" if report.faults else "green")
        return not report.faults

    def farewell(self) -> None:
        self.say("\nTo attach a real PBX:", "bold")
        self.say(_NEXT_STEPS)

    async def _margins(self, after_seq: int) -> None:
        archive, costs = self._runtime.archive, self._runtime.costs
        report = await asyncio.to_thread(
            lambda: margin_report(archive.added(CdrFilter(), after_seq, archive.last_seq()), "account", costs)
        )
        self.say("\nMargins over the carrier's cost, net of VAT and without monthly fees:", "bold")
        self.say(
            _MARGIN.format("account", "calls", "revenue", "cost", "margin", "currency", "bundled"), "bold"
        )
        for row in report.rows:
            if row.cdrs:
                sums = (f"{Decimal(text or 0):.4f}" for text in (row.revenue, row.cost, row.margin))
                self.say(_MARGIN.format(row.name or "-", row.cdrs, *sums, row.currency, row.bundled))

    async def _alerts(self) -> None:
        await self._runtime.exporter.drain()
        for alert in reversed(await asyncio.to_thread(self._runtime.archive.alerts.recent, 20)):
            if alert.id not in self._told:
                self._told.add(alert.id)
                self.say(f"    alert ({alert.kind}): {alert.message}", "yellow")


def _add_up(archive: Archive, after_seq: int) -> tuple[dict[str, _Totals], Counter[str]]:
    totals: dict[str, _Totals] = {}
    kinds: Counter[str] = Counter()
    while arrivals := archive.arrivals(after_seq, 5000):
        after_seq = arrivals[-1][0]
        for _, cdr in arrivals:
            kinds[cdr.status] += 1
            kinds["cut"] += bool(cdr.cut)
            own = totals.setdefault(cdr.account, _Totals())
            own.calls += 1
            own.seconds += cdr.quantity
            own.amount_nanos += cdr.amount_nanos or 0
    return totals, kinds


def _length(seconds: int) -> str:
    return f"{seconds // 60}:{seconds % 60:02}"
