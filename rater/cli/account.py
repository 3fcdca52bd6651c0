"""`rater account`: adding, changing and showing accounts, and paying into them."""

import asyncio
from typing import Annotated, Any

import typer
from msgspec import UNSET

from rater.accounts import accounts, views
from rater.accounts.accounts import AccountChange, CapTerms, NewAccount
from rater.cli.account_import import import_accounts
from rater.cli.output import AsJson, counted, print_json, print_table, say
from rater.cli.session import with_runtime
from rater.errors import FieldError
from rater.finance import payments
from rater.finance.payments import Payment
from rater.ledger.entries import JournalEntry
from rater.runtime.runtime import Runtime
from rater.units.money import format_amount
from rater.units.times import format_time, parse_time

Name = Annotated[str, typer.Argument(help="The account. It is also the account code that the switch sends.")]
_NONE = "none"
CreditLimit = Annotated[
    str | None, typer.Option(metavar="AMOUNT", help="How far below zero it may go, or none.")
]
LowBalance = Annotated[
    str | None, typer.Option(metavar="AMOUNT", help="Alert below this much credit, or none.")
]
MaxCalls = Annotated[str | None, typer.Option(metavar="N", help="The most calls at once, or none.")]
Caps = Annotated[
    list[str] | None,
    typer.Option("--cap", metavar="AMOUNT/day|month[/CLASS]", help="A spending cap, or none. Repeatable."),
]
Bars = Annotated[
    list[str] | None,
    typer.Option("--bar", metavar="CLASS", help="A class or tag to bar, all, or none. Repeatable."),
]
Email = Annotated[str | None, typer.Option(help="Where the customer's alerts go.")]
Address = Annotated[str | None, typer.Option(help="For invoices.")]
Reference = Annotated[
    str, typer.Option("--reference", "--ref", help="Such as a payment id. Makes a repeat harmless.")
]
Note = Annotated[str, typer.Option(help="For the journal.")]
Override = Annotated[bool, typer.Option("--override", help="Set the price list's minimum terms aside.")]
# So that -5.00 is an amount, not an option.
_SIGNED = {"ignore_unknown_options": True}


def listed(values: list[str] | None) -> Any:
    """A repeatable option as a change: absent leaves the list alone, and `none` empties it."""
    return UNSET if not values else [] if values == [_NONE] else values


def _limit(text: str | None) -> Any:
    return UNSET if text is None else None if text.lower() == _NONE else text


def _cap(text: str) -> CapTerms:
    amount, period, tag = [*text.split("/", 2), "", ""][:3]
    if period not in ("day", "month"):
        raise FieldError("--cap", f"write {text!r} like 20/day, 200/month or 50/month/international.")
    return CapTerms(amount=amount, period="day" if period == "day" else "month", tag=tag)


def _terms(
    credit_limit: str | None,
    low_balance: str | None,
    max_calls: str | None,
    caps: list[str] | None,
    bars: list[str] | None,
    email: str | None,
    address: str | None,
) -> dict[str, Any]:
    most = _limit(max_calls)
    if isinstance(most, str) and not (most.isdecimal() and len(most) < 10):
        raise FieldError("--max-calls", f"{most!r} must be a whole number, or none.")
    return {
        "credit_limit": _limit(credit_limit),
        "low_balance": _limit(low_balance),
        "max_calls": int(most) if isinstance(most, str) else most,
        "caps": [_cap(text) for text in listed(caps)] if caps else UNSET,
        "bars": listed(bars),
        "email": UNSET if email is None else email,
        "address": UNSET if address is None else address,
    }


def add(
    name: Name,
    plan: Annotated[str, typer.Option(help="A built-in plan or a tariff file.")],
    prepaid: Annotated[
        bool, typer.Option("--prepaid", help="It can spend only what was paid in, plus any --credit-limit.")
    ] = False,
    credit_limit: CreditLimit = None,
    start: Annotated[str, typer.Option(metavar="DATE", help="Default: today.")] = "",
    low_balance: LowBalance = None,
    max_calls: MaxCalls = None,
    caps: Caps = None,
    bars: Bars = None,
    email: Email = None,
    address: Address = None,
) -> None:
    """Add an account. With no --prepaid and no --credit-limit, nothing limits it."""
    terms = _terms(credit_limit, low_balance, max_calls, caps, bars, email, address)
    new = NewAccount(name=name, plan=plan, prepaid=prepaid, start=start, **terms)
    account = with_runtime(lambda runtime: accounts.add_account(runtime, new))
    hint = (
        f" It has no credit yet: rater account topup {account.name} AMOUNT"
        if account.floor_nanos == 0
        else ""
    )
    say(f"Added {account.name} on {plan}, in {account.currency}.{hint}")


def change(
    name: Name,
    prepaid: Annotated[bool | None, typer.Option("--prepaid/--postpaid", show_default=False)] = None,
    credit_limit: CreditLimit = None,
    low_balance: LowBalance = None,
    max_calls: MaxCalls = None,
    caps: Caps = None,
    bars: Bars = None,
    email: Email = None,
    address: Address = None,
) -> None:
    """Change an account's limits. --cap and --bar replace those that it has."""
    terms = _terms(credit_limit, low_balance, max_calls, caps, bars, email, address)
    wanted = AccountChange(prepaid=UNSET if prepaid is None else prepaid, **terms)
    if wanted == AccountChange():
        raise FieldError("account set", "give an option to change; --help lists them.")
    with_runtime(lambda runtime: accounts.change_account(runtime, name, wanted))
    say(f"Changed {name}.")


def plan(
    name: Name,
    plan: Annotated[str, typer.Argument(help="A built-in plan or a tariff file.")],
    start: Annotated[str, typer.Option(metavar="TIME", help="Default: now.")] = "",
    override: Override = False,
) -> None:
    """Move an account to another plan."""
    with_runtime(lambda runtime: accounts.change_plan(runtime, name, plan, start, override))
    say(f"{name} is on {plan} from {start or 'now'}.")


def suspend(name: Name, reason: Annotated[str, typer.Option()] = "by the operator") -> None:
    """End an account's calls and refuse new ones. Emergency calls still pass."""
    wanted = AccountChange(suspended=reason.strip() or "by the operator")
    with_runtime(lambda runtime: accounts.change_account(runtime, name, wanted))
    say(f"Suspended {name}.")


def resume(name: Name) -> None:
    """Lift a suspension."""
    with_runtime(lambda runtime: accounts.change_account(runtime, name, AccountChange(suspended="")))
    say(f"Resumed {name}.")


def _tell_payment(name: str, payment: Payment) -> None:
    if payment.repeated:
        say("That reference was booked before, so nothing changed.")
    print(f"{name}: balance {format_amount(payment.balance_nanos)}")


def topup(name: Name, amount: str, reference: Reference = "", note: Note = "") -> None:
    """Pay into an account, in its plan's currency and VAT basis."""
    _tell_payment(name, with_runtime(lambda runtime: payments.top_up(runtime, name, amount, reference, note)))


def adjust(name: Name, amount: str, reference: Reference = "", note: Note = "") -> None:
    """Correct a balance up or down, as for a refund or a mistaken top-up."""
    _tell_payment(name, with_runtime(lambda runtime: payments.adjust(runtime, name, amount, reference, note)))


def list_all(as_json: AsJson = False) -> None:
    """List the accounts."""
    found = with_runtime(views.list_accounts)
    if as_json:
        print_json(found)
        return
    print_table(
        ["Account", "Plan", "Balance", "Available", "Currency", "Calls", "State"],
        [
            [
                a.name,
                a.plan,
                a.balance,
                a.available,
                a.currency,
                a.live_calls,
                "suspended" if a.suspended else "active",
            ]
            for a in found
        ],
        numbers=["Balance", "Available", "Calls"],
    )


def show(
    name: Name,
    at: Annotated[str, typer.Option(metavar="TIME", help="Show the bundles and caps of this moment.")] = "",
    as_json: AsJson = False,
) -> None:
    """Show an account's balance, limits, bundles and lines."""
    at_us = parse_time(at, "--at") if at else None
    view = with_runtime(lambda runtime: views.show_account(runtime, name, at_us))
    if as_json:
        print_json(view)
        return
    facts = {
        "Plan": f"{view.plan}, {'prepaid' if view.prepaid else 'postpaid'}, from {view.start}",
        "Problem": view.problem,
        "Suspended": view.suspended,
        "Balance": f"{view.balance} {view.currency}",
        "Credit limit": view.credit_limit,
        "Reserved": view.live_calls and f"{view.reserved} for {counted(view.live_calls, 'live call')}",
        "Available": view.available or "no limit",
        view.month: view.month and f"{view.spent_this_month} spent, {view.call_seconds_this_month} s called",
        "Calls at once": view.max_calls,
        "Barred": ", ".join(view.bars),
        "Add-ons": _addons(view.addons),
        "E-mail": view.email,
    }
    print_table(["Account", view.name], [pair for pair in facts.items() if pair[1]])
    tables: list[tuple[list[str], list[list[object]]]] = [
        (
            ["Bundle", "Line", "Used", "Left", "Unit"],
            [
                [b.bundle, b.line, b.used, "unlimited" if b.left is None else b.left, b.unit]
                for b in view.bundles
            ],
        ),
        (
            ["Cap", "Per", "On", "Line", "Spent"],
            [[c.amount, c.period, c.tag or "all", c.line, c.spent] for c in view.caps],
        ),
        (
            ["Line", "Kind", "Endpoints", "Numbers", "Add-ons", "Barred", "Ends"],
            [
                [
                    n.name,
                    n.kind,
                    " ".join(n.endpoints),
                    " ".join(n.numbers),
                    _addons(n.addons),
                    " ".join(n.bars),
                    n.end,
                ]
                for n in view.lines
            ],
        ),
    ]
    for titles, rows in tables:
        if rows:
            print()
            print_table(titles, rows, numbers=["Used", "Left", "Cap", "Spent"])


def _addons(held: list[views.AddonView]) -> str:
    return ", ".join(each.addon + (f" x{each.units}" if each.units > 1 else "") for each in held)


def journal(
    name: Name,
    last: Annotated[int, typer.Option(min=1, max=10**6, help="How many entries.")] = 50,
    as_json: AsJson = False,
) -> None:
    """Show the latest changes of an account's balance."""

    async def read(runtime: Runtime) -> list[JournalEntry]:
        await accounts.get_account(runtime, name)
        await runtime.exporter.drain()
        return await asyncio.to_thread(runtime.archive.recent_journal, name, last)

    titles = ["Entry", "Time", "Kind", "Amount", "Balance", "Reference", "Note"]
    rows = [
        [
            e.seq,
            format_time(e.at_us),
            e.kind,
            format_amount(e.amount_nanos),
            format_amount(e.balance_nanos),
            e.reference,
            e.note,
        ]
        for e in reversed(with_runtime(read))
    ]
    if as_json:
        print_json([dict(zip(map(str.lower, titles), row, strict=True)) for row in rows])
    else:
        print_table(titles, rows, numbers=["Entry", "Amount", "Balance"])


def register(app: typer.Typer) -> None:
    group = typer.Typer(no_args_is_help=True, help="Add, change and show accounts, and pay into them.")
    group.command()(add)
    group.command(context_settings=_SIGNED)(topup)
    group.command()(show)
    group.command("list")(list_all)
    group.command("import")(import_accounts)
    group.command("set")(change)
    for command in (plan, suspend, resume, journal):
        group.command()(command)
    group.command(context_settings=_SIGNED)(adjust)
    app.add_typer(group, name="account")
