"""Adding, changing and ending lines."""

from typing import Literal

import msgspec
from msgspec import UNSET, UnsetType

from rater.accounts import fields
from rater.accounts.accounts import current_tariff, edit_account, today_us
from rater.billing import changes
from rater.billing.numbers import number_kind, set_numbers
from rater.errors import ConflictError, FieldError, NotFoundError
from rater.ledger.account import Account, Line
from rater.ledger.directory import Directory
from rater.ledger.wallet import Wallet
from rater.readers.tomlfile import suggest
from rater.runtime.runtime import Runtime
from rater.tariff.compiled import Tariff
from rater.units.times import DAY_US, now_us, parse_time

_MOST_PER_LINE = 1000


class LineChange(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    """What is left out stays as it is."""

    endpoints: list[str] | UnsetType = UNSET
    numbers: list[str] | UnsetType = UNSET
    numbers_at: str = ""  # when the rent of new numbers starts, and that of the others ends
    kind: Literal["fixed", "mobile"] | UnsetType = UNSET
    bars: list[str] | UnsetType = UNSET
    pay_after_bundle: bool | UnsetType = UNSET


class NewLine(LineChange, kw_only=True):
    """With no endpoints, the name is the endpoint. With no kind, the first number or the plan decides."""

    name: str
    variant: str = ""
    start: str = ""


def default_start_us(account: Account, earliest_us: int, otherwise_us: int) -> int:
    """On the day that an account is set up, what is added to it starts with it, also if that is past."""
    return earliest_us if now_us() - account.created_us < DAY_US else max(earliest_us, otherwise_us)


def put_new_line(account: Account, new: NewLine, tariff: Tariff, directory: Directory) -> Line:
    name = fields.check_name(new.name)
    if account.end_us is not None:
        raise ConflictError(f"{account.name} is closed, and can get no more lines.")
    if name in account.lines:
        raise ConflictError(f"{account.name} already has a line {name!r}.")
    if new.variant and new.variant not in tariff.terms.line_fees:
        known = filter(None, tariff.terms.line_fees)
        raise FieldError(
            "variant", f"{tariff.name} has no {new.variant[:40]!r}. {suggest(new.variant, known)}"
        )
    start_us = default_start_us(account, account.start_us, today_us(tariff))
    line = Line(
        name=name,
        endpoints=[name],
        variant=new.variant,
        start_us=parse_time(new.start, "start", tariff.zone) if new.start else start_us,
    )
    apply_line_change(account, line, new, tariff, directory)
    if new.kind is UNSET and line.numbers and number_kind(line.numbers[0]) == "mobile":
        line.kind = "mobile"
    account.lines[name] = line
    return line


async def add_line(runtime: Runtime, name: str, new: NewLine) -> Line:
    tariff = await current_tariff(runtime, name)
    await runtime.directory.sync()
    return await edit_account(
        runtime,
        name,
        lambda account, wallet: put_new_line(account, new, tariff, runtime.directory),
        "line.add",
        new.name,
    )


async def change_line(runtime: Runtime, name: str, line_name: str, change: LineChange) -> None:
    tariff = await current_tariff(runtime, name)
    await runtime.directory.sync()

    def edit(account: Account, wallet: Wallet) -> None:
        apply_line_change(account, line_of(account, line_name), change, tariff, runtime.directory)

    await edit_account(runtime, name, edit, "line.change", line_name)


async def end_line(runtime: Runtime, name: str, line_name: str, at: str = "", override: bool = False) -> None:
    at_us = parse_time(at, "at", (await current_tariff(runtime, name)).zone) if at else now_us()

    def edit(account: Account, wallet: Wallet) -> None:
        changes.end_line(account, runtime.catalog.get, line_name, at_us=at_us, override=override)

    await edit_account(runtime, name, edit, "line.end", line_name)


def line_of(account: Account, name: str) -> Line:
    if name not in account.lines:
        raise NotFoundError(f"{account.name} has no line {name[:80]!r}. {suggest(name, account.lines)}")
    return account.lines[name]


def apply_line_change(
    account: Account, line: Line, change: LineChange, tariff: Tariff, directory: Directory
) -> None:
    if change.endpoints is not UNSET:
        line.endpoints = [
            fields.check_name(each, "endpoints") for each in _few(change.endpoints, "endpoints")
        ]
    if change.numbers is not UNSET:
        numbers = [
            *dict.fromkeys(fields.full_number(each, tariff) for each in _few(change.numbers, "numbers"))
        ]
        set_numbers(line, numbers, _numbers_at_us(account, line, numbers, change.numbers_at, tariff))
    elif change.numbers_at:
        raise FieldError("numbers_at", "it dates a change of numbers. Give the numbers too.")
    if change.kind is not UNSET:
        line.kind = change.kind
    if change.bars is not UNSET:
        line.bars = fields.check_bars(change.bars, tariff)
    if change.pay_after_bundle is not UNSET:
        line.pay_after_bundle = change.pay_after_bundle
    _check_unique(account, line, directory)


def _numbers_at_us(account: Account, line: Line, numbers: list[str], at: str, tariff: Tariff) -> int:
    if at:
        return parse_time(at, "numbers_at", tariff.zone)
    if line.name not in account.lines:
        return line.start_us
    only_adds = {*line.numbers} <= {*numbers} and not line.number_history
    return default_start_us(account, line.start_us, now_us()) if only_adds else now_us()


def _few(values: list[str], field: str) -> list[str]:
    if len(values) > _MOST_PER_LINE:
        raise FieldError(field, f"a line can have at most {_MOST_PER_LINE}.")
    return list(dict.fromkeys(values))


def _check_unique(account: Account, line: Line, directory: Directory) -> None:
    """Or a call could be charged to the wrong customer."""
    others = [(account, each) for each in account.lines.values() if each is not line]
    others += [owner for owner in directory.sharing(line) if owner[0].name != account.name]
    taken = {*line.numbers, *line.endpoints}
    for other_account, other in others:
        if taken.isdisjoint(other.numbers) and taken.isdisjoint(other.endpoints):
            continue
        if other.end_us is not None and other.end_us <= max(line.start_us, now_us()):
            continue
        owner = f"line {other.name} of {other_account.name}"
        if shared := set(line.numbers) & set(other.numbers):
            raise ConflictError(f"the number {min(shared)} belongs to {owner}.")
        if shared := set(line.endpoints) & set(other.endpoints):
            raise ConflictError(
                f"the endpoint {min(shared)} belongs to {owner}. Give this line another, "
                f"or name its switch too, like pbx2/{min(shared).rpartition('/')[2]}."
            )
