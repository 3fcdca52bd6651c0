"""The work of `rater quote`. Scripts run it for every number, so it is kept apart from typer."""

import re
from collections.abc import Sequence
from typing import Any

from rater.cli.at_hand import AtHand
from rater.errors import FieldError
from rater.pricing.sms import parts
from rater.pricing.usage import Usage
from rater.rating.quote import Quote, explain, quote_usage
from rater.units.times import now_us, parse_time

_UNITS = {"call": "s", "sms": "parts", "mms": "messages", "data": "bytes"}
_OPTIONS = {
    f"--{name}" for name in ("plan", "at", "caller", "service", "direction", "roaming", "addon", "text")
}


def read_plain_arguments(arguments: Sequence[str]) -> dict[str, Any] | None:
    """Those of `print_quote`. None leaves the line to typer, for its help or its errors."""
    found: dict[str, Any] = {}
    positional, words = [], iter(arguments)
    for word in words:
        option, joined, value = word.partition("=")
        if word == "-" or not word.startswith("-"):
            positional.append(word)
        elif word == "--json":
            found["as_json"] = True
        elif option not in _OPTIONS or not (value := value if joined else next(words, "")):
            return None
        elif option == "--addon":
            found.setdefault("addon", []).append(value)
        else:
            found[option.removeprefix("--")] = value
    if "plan" not in found or len(positional) not in (1, 2):
        return None
    return found | dict(zip(("number", "seconds"), positional, strict=False))


def print_quote(
    number: str,
    plan: str,
    seconds: str | None = None,
    at: str = "",
    caller: str = "",
    service: str = "",
    direction: str = "out",
    roaming: str = "",
    addon: list[str] | None = None,
    text: str | None = None,
    as_json: bool = False,
) -> None:
    service = service.lower() or ("call" if text is None else "sms")
    quantity = _quantity(service, seconds, text)
    tariff = AtHand().tariff(plan)
    start_us = parse_time(at, "--at", tariff.zone) if at else now_us()
    usage = Usage(start_us, number, quantity, service, direction.lower(), caller, roaming.upper())
    addons = frozenset(addon or ())
    if as_json:
        import json

        print(json.dumps(explain(tariff, usage, addons), indent=2))
    else:
        print(_in_words(quote_usage(tariff, usage, addons)))


def _quantity(service: str, given: str | None, text: str | None) -> int:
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


def _in_words(result: Quote) -> str:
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
