"""Reading a spreadsheet of accounts and lines: one row for each line, or for an account with none."""

import difflib
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rater.accounts.accounts import CapTerms
from rater.errors import RaterError
from rater.readers.sheets.blocks import Problem
from rater.readers.sheets.cells import CellError, parse_flag, parse_phone, plain, quoted, squash
from rater.readers.sheets.header import Columns
from rater.readers.sheets.numbers import currency_in
from rater.readers.sheets.options import ReadOptions
from rater.readers.sheets.table import Table, is_remark, open_table

_ACCOUNT_TITLES = {
    "account": ["account code", "account name", "customer", "name"],
    "plan": ["tariff"],
    "prepaid": ["billing", "payment", "account type"],
    "credit_limit": ["limit"],
    "balance": ["opening balance", "credit"],
    "currency": [],
    "low_balance": [],
    "max_calls": [],
    "caps": ["cap"],
    "bars": ["bar"],
    "start": ["start date"],
    "email": ["e-mail address", "mail"],
    "address": [],
    "legal_name": ["company", "company name"],
    "country": [],
    "vat_number": ["vat id", "tax number"],
    "discount": ["discount percent"],
    "taxes": ["tax"],
}
_LINE_TITLES = {
    "line": ["line name"],
    "endpoints": ["endpoint", "extension", "extensions", "ext"],
    "numbers": ["number", "phone", "phone number", "telephone", "did", "msisdn"],
    "kind": ["line type"],
    "variant": [],
    "line_start": [],
    "line_bars": [],
}
_TITLES = _ACCOUNT_TITLES | _LINE_TITLES | {"addons": ["addon", "bundles"]}
_COLUMNS = Columns(_TITLES, required=["account"])
_MONEY = ("credit_limit", "balance", "low_balance")
_ADDON = re.compile(r"(\S+?)(?:(?:\s+x|\s*[×*])\s*([0-9]{1,7}))?", re.IGNORECASE)


@dataclass
class SheetRow:
    """An empty cell gives no key."""

    line_number: int
    account: dict[str, Any] = field(default_factory=dict)  # keys of NewAccount, and "balance"
    line: dict[str, Any] = field(default_factory=dict)  # keys of NewLine
    addons: list[tuple[str, int]] = field(default_factory=list)  # with their units
    currencies: set[str] = field(default_factory=set)  # named in a column, or beside an amount


@dataclass
class AccountSheet:
    name: str
    rows: list[SheetRow] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def read_account_sheet(path: Path, options: ReadOptions) -> AccountSheet:
    with open_table(path, _COLUMNS, options) as table:
        sheet = AccountSheet(table.name, notes=_unused_columns(table))
        readers = _cell_readers(table)
        for record in table.records():
            if isinstance(record, Problem):
                sheet.problems.append(record)
                continue
            if _is_no_account(record[1]):
                sheet.notes.append(f"Line {record[0]} is left out, as it is a total or a comment.")
                continue
            try:
                sheet.rows.append(_row(*record, readers))
            except CellError as error:
                sheet.problems.append(Problem(record[0], str(error)))
        sheet.notes += table.grid.notes
    return sheet


def _is_no_account(cells: dict[str, str]) -> bool:
    """With a plan or a line, even "Total" is a customer."""
    name = cells["account"]
    if not name or any(cells.get(field) for field in ("plan", "line", "endpoints", "numbers")):
        return False
    return is_remark([name]) or not squash(name)


def _unused_columns(table: Table) -> list[str]:
    """A misspelt limit would leave its accounts with none, so a near miss is an error."""
    absent = {
        squash(title): name
        for name, others in _TITLES.items()
        if name not in table.index and name not in table.options.columns
        for title in (name, *others)
    }
    unused = [
        title for at, title in enumerate(table.header.titles) if title and at not in table.index.values()
    ]
    for title in unused:
        if near := difflib.get_close_matches(squash(title)[:100], absent, 1, cutoff=0.82):
            name = absent[near[0]]
            raise RaterError(
                f"{table.name}, line {table.header.line}: is the column {quoted(title)} meant to be {name}? "
                f"Give it that title, or leave it out with --column {name}="
            )
    return [f"These columns are not used: {', '.join(map(quoted, unused))}."] if unused else []


def _cell_readers(table: Table) -> dict[str, Callable[[str, str], object]]:
    numbers, dates = table.numbers(*_MONEY), table.dates("start", "line_start")

    def amount(text: str, what: str) -> str:
        value = numbers.decimal(text, what)
        if abs(value.adjusted()) > 30:
            raise CellError(f"the {what} {quoted(text)} is not an amount. Write it like 12.50.")
        return format(value.normalize(), "f")

    def count(text: str, what: str) -> int:
        value = numbers.decimal(text, what, is_count=True)
        if value.adjusted() > 9 or value != int(value):
            raise CellError(f"the {what} {quoted(text)} is not a whole number from 1 to 1000000.")
        return int(value)

    def moment(text: str, what: str) -> str:
        return dates.moment(text, what).isoformat()

    return {
        **dict.fromkeys(_MONEY, amount),
        **dict.fromkeys(("start", "line_start"), moment),
        **dict.fromkeys(("bars", "line_bars"), lambda text, what: sorted(_items(text))),
        **dict.fromkeys(("endpoints", "numbers"), _phones),
        **dict.fromkeys(("account", "line"), _name),
        "caps": lambda text, what: [_cap(item) for item in _items(text, ";\n")],
        "taxes": lambda text, what: _items(text, ";\n"),
        "max_calls": count,
        "prepaid": _prepaid,
        "kind": _kind,
    }


def _row(
    line_number: int, cells: dict[str, str], readers: dict[str, Callable[[str, str], object]]
) -> SheetRow:
    if not cells["account"]:
        raise CellError("the account is empty. Name it on every row.")
    row = SheetRow(line_number)
    for name, text in cells.items():
        if not text:
            continue
        if name == "addons":
            row.addons = [_addon(item) for item in _items(text)]
        elif name == "currency":
            row.currencies.add(text.upper())
        else:
            value = readers[name](text, name.replace("_", " ")) if name in readers else text
            if name in _LINE_TITLES:
                row.line["name" if name == "line" else name.removeprefix("line_")] = value
            else:
                row.account["name" if name == "account" else name] = value
    row.currencies |= {currency_in(cells.get(name, "")) for name in _MONEY}
    row.currencies = {code for code in row.currencies if code.isalpha()}
    if row.line and "name" not in row.line:
        names = [*row.line.get("endpoints", ()), *row.line.get("numbers", ())]
        if not names:
            raise CellError("the row describes a line, but has no line name, extension or number.")
        row.line["name"] = names[0]
    return row


def _items(text: str, marks: str = ";,\n") -> list[str]:
    return [item for part in re.split(f"[{marks}]", plain(text)) if (item := part.strip())]


def _name(text: str, what: str) -> str:
    """Only a name that is a number can have been mangled by a spreadsheet."""
    is_number = re.fullmatch(r"""'[0-9]+|="[0-9]+"|[0-9]+[.,]0|[0-9][.,][0-9]+E\+[0-9]+""", text)
    return parse_phone(text, what) if is_number else text


def _phones(text: str, what: str) -> list[str]:
    # A comma can be the decimal mark of 1001,0 or 3,12E+10.
    whole = re.fullmatch(r"[0-9]+,(0|[0-9]+[eE]\+?[0-9]+)", text)
    if re.fullmatch(r"[1-9][0-9]?([,.' ][0-9]{3})+|[1-9][0-9]{2}[,.' ]0[0-9]{2}", plain(text)):
        raise CellError(
            f"{quoted(text)} can be several {what}, or one with a thousands mark. "
            "Remove the mark, or put a semicolon between them."
        )
    items = [text] if whole else _items(text)
    if what == "endpoints":
        items = [word for item in items for word in item.split()]
    return [parse_phone(item, what) for item in items]


def _prepaid(text: str, what: str) -> bool:
    word = squash(text)
    return word == "prepaid" if word in ("prepaid", "postpaid") else parse_flag(text, what)


def _kind(text: str, what: str) -> str:
    if squash(text) not in ("fixed", "mobile"):
        raise CellError(f"the kind {quoted(text)} is not fixed or mobile.")
    return squash(text)


def _addon(text: str) -> tuple[str, int]:
    found = _ADDON.fullmatch(text)
    if not found:
        raise CellError(f"the add-on {quoted(text)} cannot be read. Write add-ons like: pool x3; sms-100")
    return found[1], int(found[2] or 1)


def _cap(text: str) -> CapTerms:
    found = re.fullmatch(r"([^/]+)/(day|month)(?:/(.+))?", text.replace(" ", ""))
    if not found:
        raise CellError(f"the cap {quoted(text)} cannot be read. Write caps like: 20/day; 50/month/mobile")
    return CapTerms(amount=found[1], period="day" if found[2] == "day" else "month", tag=found[3] or "")
