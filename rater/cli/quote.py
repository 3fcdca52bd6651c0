"""`rater quote`: the price of one call, message or data session, and the reasons for it."""

import json
import re
from typing import TYPE_CHECKING, Annotated

import typer

from rater.errors import FieldError

if TYPE_CHECKING:
    from rater.rating.quote import Quote

_UNITS = {"call": "s", "sms": "parts", "mms": "messages", "data": "bytes"}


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
    from rater.cli.at_hand import AtHand
    from rater.pricing.usage import Usage
    from rater.rating.quote import explain, quote_usage
    from rater.units.times import now_us, parse_time

    service = service.lower() or ("call" if text is None else "sms")
    quantity = _quantity(service, seconds, text)
    tariff = AtHand().tariff(plan)
    start_us = parse_time(at, "--at", tariff.zone) if at else now_us()
    usage = Usage(start_us, number, quantity, service, direction.lower(), caller, roaming.upper())
    addons = frozenset(addon or ())
    if as_json:
        print(json.dumps(explain(tariff, usage, addons), indent=2))
    else:
        print(_in_words(quote_usage(tariff, usage, addons)))


def _quantity(service: str, given: str | None, text: str | None) -> int:
    from rater.pricing.sms import parts

    if text is not None:
        if service != "sms" or given is not None:
            raise FieldError("--text", "counts the parts of an SMS. Leave out SECONDS and --service.")
        return parts(text)
    if given is None:
        if service in ("sms", "mms"):
            return 1
        raise FieldError("SECONDS", "is missing. Give it after the number, like 65 or 1:05.")
    if re.fullmatch("[0-9]{1,18}", given):
        return int(given)
    if service != "call":
        raise FieldError(
            "SECONDS", f"{given[:40]!r} is not a whole number of {_UNITS.get(service, 'units')}."
        )
    from rater.readers.sheets.numbers import NumberReader

    return NumberReader(".").seconds(given, "length")


def _in_words(result: "Quote") -> str:
    vat = f"{'including' if result.vat_included else 'excluding'} {result.vat_percent}% {result.tax_name}"
    unit = _UNITS[result.service]
    lines = {
        "number": "" if result.service == "data" else result.number,
        "destination": f"{result.destination} ({result.destination_class})",
        "rule": result.rule,
        "prefix": result.prefix,
        "roaming": result.roaming,
        "time": result.at,
        "band": result.band,
        "price": result.price,
        "service price": result.service_price,
        "billed": f"{result.billed} {unit}, for {result.quantity} {unit} used",
        "bundle": result.bundle,
        "rounding": result.rounding,
        "tariff": f"{result.plan}, version {result.tariff_version}",
    }
    headline = f"{result.amount:f} {result.currency}" + (f", {vat}" if result.vat_percent else "")
    return "\n".join([headline, *(f"  {label:<14}{value}" for label, value in lines.items() if value)])
