"""`rater quote`: the price of one call, message or data session, and the reasons for it."""

from typing import Annotated

import typer


def register(app: typer.Typer) -> None:
    app.command("quote")(quote)


def quote(
    number: Annotated[
        str, typer.Argument(help="The called number, as dialled or +E.164. For data, write -.")
    ],
    plan: Annotated[str, typer.Option(help="A built-in plan, or the path of a tariff file.")],
    seconds: Annotated[
        str | None, typer.Argument(help="Like 65 or 1:05. For other services: message parts, or bytes.")
    ] = None,
    at: Annotated[
        str, typer.Option(help="The answer, in ISO 8601; with no offset, in the plan's zone.")
    ] = "",
    caller: Annotated[str, typer.Option(help="The caller's number, for prices that depend on it.")] = "",
    service: Annotated[str, typer.Option(help="call (the default), sms, mms or data.")] = "",
    direction: Annotated[
        str, typer.Option(help="out, or in for a call from --caller to your NUMBER.")
    ] = "out",
    roaming: Annotated[str, typer.Option(help="The ISO code of the country that the caller is in.")] = "",
    addon: Annotated[list[str] | None, typer.Option(help="An add-on of the line. Can be repeated.")] = None,
    text: Annotated[str | None, typer.Option(help="The text of an SMS, whose parts are counted.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Price one call, message or data session, and explain the price."""
    from rater.cli.quoting import print_quote

    print_quote(number, plan, seconds, at, caller, service, direction, roaming, addon, text, as_json)
