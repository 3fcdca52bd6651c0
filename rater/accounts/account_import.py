"""Adding the accounts and lines of a spreadsheet.

All of it is tried on copies first, so a file with one bad row changes nothing. Each account is then stored in
one step with its opening balance. What is there already is left alone, so a repeat is harmless.
"""

import asyncio
import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, TypeVar

import msgspec

from rater.accounts.account_sheet import AccountSheet, SheetRow
from rater.accounts.accounts import NewAccount, apply_change, draft_account
from rater.accounts.addons import NewAddon, put_addon
from rater.accounts.catching_up import book_payment, open_account
from rater.accounts.lines import NewLine, apply_line_change, put_new_line
from rater.accounts.operating import recorded
from rater.charging.fee_posting import post_fees
from rater.charging.notices import rearm_balance
from rater.errors import ConflictError, FieldError, RaterError, StoreDownError
from rater.ledger.account import Account, Line
from rater.ledger.wallet import Wallet
from rater.readers.sheets.blocks import Problem
from rater.runtime.runtime import Runtime
from rater.tariff.compiled import Tariff
from rater.units.money import parse_amount
from rater.units.times import now_us, parse_time

T = TypeVar("T")
_AT_ONCE = 500


@dataclass
class RowOutcome:
    line_number: int
    account: str
    line: str
    changes: list[str] = field(default_factory=list)
    kept: list[str] = field(default_factory=list)  # where the row differs from what is stored, and stays


@dataclass
class _Draft:
    stored: Account | None
    account: Account
    outcome: RowOutcome  # of its first row
    opening_nanos: int = 0


class _RowError(Exception):
    def __init__(self, problem: Problem) -> None:
        self.problem = problem


class AccountImport:
    """`prepare` fills `outcomes` and `problems`; `store` makes the changes."""

    def __init__(self, runtime: Runtime, sheet: AccountSheet, plan: str = "", update: bool = False) -> None:
        self.outcomes: list[RowOutcome] = []
        self.problems = list(sheet.problems)
        self._runtime = runtime
        self._sheet = sheet
        self._default_plan = plan
        self._update = update
        self._drafts: list[_Draft] = []
        self._claims: dict[str, SheetRow] = {}

    @property
    def new_accounts(self) -> list[Account]:
        return [draft.account for draft in self._drafts if draft.stored is None]

    async def prepare(self) -> None:
        await self._runtime.directory.sync()
        by_account: dict[str, list[SheetRow]] = {}
        for row in self._sheet.rows:
            by_account.setdefault(row.account["name"], []).append(row)
        for rows in by_account.values():
            try:
                self._drafts.append(await self._draft(rows))
            except _RowError as error:
                self.problems.append(error.problem)
        await self._draft_openings()
        self.outcomes.sort(key=lambda outcome: outcome.line_number)
        self.problems.sort(key=lambda problem: problem.line)

    async def store(self) -> None:
        changed = [draft for draft in self._drafts if draft.account != draft.stored or draft.opening_nanos]
        await self._each(
            changed, lambda draft: recorded(self._runtime, "account.import", partial(self._commit, draft))
        )

    def _commit(self, draft: _Draft, wallet: Wallet) -> None:
        if wallet.account != draft.stored or (draft.opening_nanos and wallet.counters.get("seq")):
            raise ConflictError(
                f"{wallet.name} was changed during the import, which is therefore incomplete. Run it again."
            )
        rules = self._runtime.rules
        if wallet.account is None:
            # Its earlier months were billed wherever it comes from.
            open_account(wallet, rules, draft.account, now_us())
        else:
            wallet.set_account(draft.account)
            post_fees(wallet, rules, now_us())
        if draft.opening_nanos:
            book_payment(
                wallet, rules, "adjustment", draft.opening_nanos, "opening-balance", "Opening balance"
            )
            wallet.mark(_opening_key(wallet.name, draft.opening_nanos), forever=True)
        rearm_balance(wallet, draft.account, self._runtime.rules.low_balance_nanos)

    async def _draft(self, rows: list[SheetRow]) -> _Draft:
        outcomes = [
            RowOutcome(row.line_number, row.account["name"], row.line.get("name", "")) for row in rows
        ]
        terms = _account_terms(rows)
        balance = terms.pop("balance", "0")
        with _blaming(rows):
            draft, tariff = await self._draft_terms(terms, outcomes[0])
            for code in {code for row in rows for code in row.currencies} - {tariff.currency}:
                raise FieldError(
                    "currency", f"the file says {code[:20]}, and the plan is in {tariff.currency}."
                )
            draft.opening_nanos = parse_amount(balance, "balance")
        # Add-ons last, as some belong to a line and some to the account.
        for part in (self._draft_line, self._draft_addons):
            for row, outcome in zip(rows, outcomes, strict=True):
                try:
                    with _blaming([row]):
                        part(draft.account, tariff, row, outcome)
                except _RowError as error:
                    self.problems.append(error.problem)
                    row.addons = []
        self.outcomes += outcomes
        return draft

    async def _draft_terms(self, terms: dict[str, Any], outcome: RowOutcome) -> tuple[_Draft, Tariff]:
        runtime = self._runtime
        stored = runtime.directory.accounts.get(terms["name"])
        if stored is None:
            if not terms.setdefault("plan", self._default_plan):
                raise FieldError("plan", "a new account needs one. Fill in that column, or give --plan.")
            account = await draft_account(runtime, NewAccount(**terms))
            outcome.changes.append("new account")
            return _Draft(None, account, outcome), runtime.catalog.get(account.plans[0].plan)

        plan = stored.plan_at(now_us())
        tariff = runtime.catalog.get(plan)
        terms.setdefault("plan", plan)
        new = NewAccount(**terms)
        if runtime.published.name_of(new.plan) != plan:
            outcome.kept.append("plan")
        if new.start and parse_time(new.start, "start", tariff.zone) != stored.start_us:
            outcome.kept.append("start")
        wanted = copy.deepcopy(stored)
        apply_change(wanted, new, tariff)
        account = wanted if self._accepts(stored, wanted, outcome) else copy.deepcopy(stored)
        return _Draft(stored, account, outcome), tariff

    def _check_opening(self, draft: _Draft, wallet: Wallet) -> Literal["due", "booked", "too late"]:
        if not wallet.counters.get("seq"):
            return "due"
        return "booked" if wallet.seen(_opening_key(wallet.name, draft.opening_nanos)) else "too late"

    async def _draft_openings(self) -> None:
        """An opening balance can only be the first entry of a journal."""
        drafts = [draft for draft in self._drafts if draft.opening_nanos]
        for draft, state in zip(
            drafts, await self._each(drafts, lambda draft: partial(self._check_opening, draft)), strict=True
        ):
            if state == "due":
                draft.outcome.changes.append("opening balance")
                continue
            draft.opening_nanos = 0
            if state == "too late":
                draft.outcome.kept.append("balance")

    async def _each(
        self, drafts: list[_Draft], step_for: Callable[[_Draft], Callable[[Wallet], T]]
    ) -> list[T]:
        results: list[T] = []
        for first in range(0, len(drafts), _AT_ONCE):
            some = drafts[first : first + _AT_ONCE]
            results += await asyncio.gather(
                *(self._runtime.ledger.do(draft.account.name, step_for(draft)) for draft in some)
            )
        return results

    def _draft_line(self, account: Account, tariff: Tariff, row: SheetRow, outcome: RowOutcome) -> None:
        if not row.line:
            return
        new, directory = NewLine(**row.line), self._runtime.directory
        self._claim(f"the line {new.name} of {account.name}", row)
        line = account.lines.get(new.name)
        if line is None:
            line = put_new_line(account, new, tariff, directory)
            outcome.changes.append("new line")
        else:
            if new.variant and new.variant != line.variant:
                outcome.kept.append("variant")
            if new.start and parse_time(new.start, "line_start", tariff.zone) != line.start_us:
                outcome.kept.append("line_start")
            before = copy.deepcopy(line)
            apply_line_change(account, line, new, tariff, directory)
            if not self._accepts(before, line, outcome):
                line = account.lines[new.name] = before
        if line.end_us is None:
            # The directory knows only the lines that are stored.
            for word, values in (("endpoint", line.endpoints), ("number", line.numbers)):
                for value in values:
                    self._claim(f"the {word} {value}", row)

    def _claim(self, what: str, row: SheetRow) -> None:
        earlier = self._claims.setdefault(what, row)
        if earlier is not row and (earlier.account["name"], earlier.line) != (row.account["name"], row.line):
            raise ConflictError(f"{what} is on line {earlier.line_number} of this file too. Keep one.")

    def _draft_addons(self, account: Account, tariff: Tariff, row: SheetRow, outcome: RowOutcome) -> None:
        line = account.lines.get(row.line.get("name", ""))
        for name, units in row.addons:
            addon = tariff.terms.addons.get(name)
            if addon and addon.one_off:
                raise FieldError("addons", f"{name} is bought once. Buy it with `rater addon add`.")
            lines = [line] if line else account.lines.values()
            held = [*account.addons, *(each for holder in lines for each in holder.addons)]
            if same := [each for each in held if each.addon == name]:
                if not any(each.units == units and each.end_us is None for each in same):
                    outcome.kept.append(f"add-on {name}")
                continue
            new = NewAddon(addon=name, line=line.name if line else "", units=units)
            put_addon(self._runtime, account, new, tariff)
            outcome.changes.append(f"add-on {name}")

    def _accepts(self, old: Account | Line, new: Account | Line, outcome: RowOutcome) -> bool:
        differing = [
            name.removesuffix("_nanos")
            for name, value in msgspec.structs.asdict(new).items()
            if value != getattr(old, name) and name != "number_history"
        ]
        if self._update:
            outcome.changes += [f"changed {name}" for name in differing]
        else:
            outcome.kept += differing
        return self._update


def _account_terms(rows: list[SheetRow]) -> dict[str, Any]:
    """An account's cells may be on one of its rows, or repeated."""
    first: dict[str, SheetRow] = {}
    for row in rows:
        for name, value in row.account.items():
            earlier = first.setdefault(name, row)
            if earlier.account[name] != value:
                cause = f"the {name} of {row.account['name']} is not as on line {earlier.line_number}."
                raise _RowError(Problem(row.line_number, f"{cause} Give it once, or the same on every row."))
    return {name: row.account[name] for name, row in first.items()}


@contextmanager
def _blaming(rows: list[SheetRow]) -> Iterator[None]:
    """Turn an error into a problem of the row that has the field, or else of the first."""
    try:
        yield
    except StoreDownError:
        raise
    except RaterError as error:
        name = error.field if isinstance(error, FieldError) else "plan"
        row = next((row for row in rows if name in row.account), rows[0])
        raise _RowError(Problem(row.line_number, str(error))) from None


def _opening_key(account: str, nanos: int) -> str:
    return f"opening|{account}|{nanos}"
