"""`rater token`: who may use the API and the console."""

from typing import Annotated

import typer

from rater.accounts.accounts import get_account
from rater.cli.actor import command_actor
from rater.cli.output import AsJson, print_json, print_table, say
from rater.cli.session import with_runtime
from rater.errors import RaterError
from rater.ledger.history import acting_as
from rater.runtime.settings import load_settings
from rater.units.times import SECOND_US, format_time
from rater.web.tokens import Role, Tokens

Name = Annotated[str, typer.Argument(help="Who or what uses it, such as billing.")]


def add(
    name: Name,
    read_only: Annotated[
        bool, typer.Option("--read-only/--admin", help="Whether it can only look, or also change things.")
    ] = False,
    calls_only: Annotated[
        bool, typer.Option("--calls-only", help="For a switch: it can only authorise, renew and end calls.")
    ] = False,
    account: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="For a customer: it sees this account, and changes nothing."),
    ] = None,
) -> None:
    """Make a token and print it. It works at once, and cannot be shown again."""
    if read_only and calls_only:
        raise RaterError("give --read-only or --calls-only, not both.")
    role: Role = "calls-only" if calls_only else "read-only" if read_only else "admin"
    if account is not None:
        if calls_only:
            raise RaterError("give --account or --calls-only, not both.")
        if with_runtime(lambda runtime: get_account(runtime, account), publish=False).erased_us:
            raise RaterError(f"{account} was erased, so a token would have nothing to show.")
        role = "customer"
    with acting_as(command_actor()):
        print(_tokens().add(name, role, account or ""))
    whose = f" for the account {account}" if account else ""
    say(f"Added the {role} token {name}{whose}. It is not shown again.")
    if account and not load_settings().http.customer_listen:
        say(
            "Warning: set [http] customer_listen, and give customers that address. "
            "[http] listen also serves /metrics, which needs no token and shows your costs."
        )


def list_tokens(as_json: AsJson = False) -> None:
    """List the tokens by name."""
    titles = ("name", "role", "created", "account")
    rows = [
        (token.name, token.role, format_time(token.created_us // SECOND_US * SECOND_US), token.account)
        for token in _tokens().all()
    ]
    if as_json:
        print_json([dict(zip(titles, row, strict=True)) for row in rows])
    elif rows:
        print_table(titles, rows)
    else:
        say("There are no tokens. Make one with `rater token add NAME`.")


def revoke(name: Name) -> None:
    """End a token, and the console sessions that began with it."""
    with acting_as(command_actor()):
        _tokens().revoke(name)
    say(f"Revoked the token {name}.")


def _tokens() -> Tokens:
    return Tokens(load_settings().data_dir)


def register(app: typer.Typer) -> None:
    group = typer.Typer(no_args_is_help=True, help="Tokens for the HTTP API and the console.")
    group.command()(add)
    group.command("list")(list_tokens)
    group.command()(revoke)
    app.add_typer(group, name="token")
