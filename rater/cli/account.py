"""`rater account`: adding, changing and showing accounts."""

import asyncio
from decimal import Decimal
from typing import Annotated, Any

import typer
from msgspec import UNSET

from rater.accounts import accounts, views
from rater.accounts.accounts import AccountChange, CapTerms, NewAccount
from rater.cli.account_import import import_accounts
from rater.cli.forgetting import close, erase
from rater.cli.history import Actor, Containing, End, Start
from rater.cli.output import AsJson, counted, print_json, print_table, say
from rater.cli.payments import add_payment_commands
from rater.cli.session import with_runtime
from rater.errors import FieldError
from rater.ledger.entries import JournalEntry
from rater.records.history import history_filter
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
LegalName = Annotated[str | None, typer.Option(help="The customer's name on invoices.")]
Country = Annotated[str | None, typer.Option(metavar="CODE", help="The customer's country, like DE.")]
VatNumber = Annotated[str | None, typer.Option(help="The customer's VAT or tax number.")]
Discount = Annotated[str | None, typer.Option(metavar="PERCENT", help="Off each invoice's net sum.")]
Taxes = Annotated[
    list[str] | None,
    typer.Option(
        "--tax",
        metavar="NAME=PERCENT",
        help="In place of the plan's: up to two, or exempt, reverse-charge or plan.",
    ),
]
Override = Annotated[bool, typer.Option("--override", help="Set the price list's minimum terms aside.")]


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


def _terms(options: dict[str, Any]) -> dict[str, Any]:
    """The fields of an `AccountChange`, from the options that `add` and `set` share."""
    most, caps, taxes = _limit(options["max_calls"]), options["caps"], options["taxes"]
    if isinstance(most, str) and not (most.isdecimal() and len(most) < 10):
        raise FieldError("--max-calls", f"{most!r} must be a whole number, or none.")
    texts = ("email", "address", "legal_name", "country", "vat_number", "discount")
    return {
        "credit_limit": _limit(options["credit_limit"]),
        "low_balance": _limit(options["low_balance"]),
        "max_calls": int(most) if isinstance(most, str) else most,
        "caps": [_cap(text) for text in listed(caps)] if caps else UNSET,
        "bars": listed(options["bars"]),
        "taxes": [] if taxes == ["plan"] else taxes or UNSET,
        **{name: UNSET if options[name] is None else options[name] for name in texts},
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
    legal_name: LegalName = None,
    country: Country = None,
    vat_number: VatNumber = None,
    discount: Discount = None,
    taxes: Taxes = None,
) -> None:
    """Add an account. With no --prepaid and no --credit-limit, nothing limits it."""
    terms = _terms(locals())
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
    legal_name: LegalName = None,
    country: Country = None,
    vat_number: VatNumber = None,
    discount: Discount = None,
    taxes: Taxes = None,
) -> None:
    """Change an account's limits and invoice details. --cap, --bar and --tax replace those that it has."""
    terms = _terms(locals())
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
    mended = with_runtime(lambda runtime: accounts.change_plan(runtime, name, plan, start, override))
    say(mended or f"{name} is on {plan} from {start or 'now'}.")


def suspend(name: Name, reason: Annotated[str, typer.Option()] = "by the operator") -> None:
    """End an account's calls and refuse new ones. Emergency calls still pass."""
    wanted = AccountChange(suspended=reason.strip() or "by the operator")
    with_runtime(lambda runtime: accounts.change_account(runtime, name, wanted))
    say(f"Suspended {name}.")


def resume(name: Name) -> None:
    """Lift a suspension."""
    with_runtime(lambda runtime: accounts.change_account(runtime, name, AccountChange(suspended="")))
    say(f"Resumed {name}.")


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
                "erased"
                if a.erased
                else f"closed as of {a.end[:10]}"
                if a.end
                else "suspended"
                if a.suspended
                else "active",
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
        "Closed as of": view.end,
        "Erased": view.erased,
        "Suspended": view.suspended,
        "Balance": f"{view.balance} {view.currency}",
        "Owed": Decimal(view.owed) and f"{view.owed} of closed invoices",
        "Fees waiting": Decimal(view.waiting_fees) and f"{view.waiting_fees}, which a top-up pays",
        "Fees accrued": Decimal(view.accrued_fees) and f"{view.accrued_fees}, not yet invoiced",
        "Discount": Decimal(view.discount) and f"{view.discount}%",
        "Tax": ", ".join(view.taxes),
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
    actor: Actor = "",
    kind: Annotated[str, typer.Option(help="Only this kind of entry, like topup.")] = "",
    containing: Containing = "",
    start: Start = "",
    end: End = "",
    as_json: AsJson = False,
) -> None:
    """Show the latest changes of an account's balance."""
    wanted = history_filter(actor, kind, containing, start, end)

    async def read(runtime: Runtime) -> list[JournalEntry]:
        await accounts.get_account(runtime, name)
        await runtime.exporter.drain()
        return (await asyncio.to_thread(runtime.archive.history.journal, wanted, name, last))[0]

    titles = ["Entry", "Time", "Kind", "Amount", "Balance", "Reference", "Note", "Actor"]
    rows = [
        [
            e.seq,
            format_time(e.at_us),
            e.kind,
            format_amount(e.amount_nanos),
            format_amount(e.balance_nanos),
            e.reference,
            e.note,
            e.actor,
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
    group.command()(show)
    group.command("list")(list_all)
    group.command("import")(import_accounts)
    group.command("set")(change)
    for command in (plan, suspend, resume, journal, close, erase):
        group.command()(command)
    add_payment_commands(group)
    app.add_typer(group, name="account")
