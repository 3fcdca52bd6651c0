"""The options of every command that reads a user's table, and of those that read usage files."""

from collections.abc import Callable, Sequence
from datetime import tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from msgspec.structs import replace

from rater.errors import FieldError
from rater.readers.sheets.options import ReadOptions
from rater.units.times import parse_zone

if TYPE_CHECKING:
    from rater.readers.usage.record import FindTrunk, UsageOptions
    from rater.switch.settings import SwitchSettings


def _reading(text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(
        *names, help=text, metavar=metavar, rich_help_panel="Reading the file", show_default=False
    )


Encoding = Annotated[str, _reading("Such as cp1250. Default: detected.", metavar="NAME")]
Delimiter = Annotated[str, _reading("One character, or tab. Default: detected.", metavar="CHAR")]
Sheet = Annotated[str, _reading("The worksheet's name or number.", metavar="NAME")]
DecimalMark = Annotated[str, _reading("Settles what 1,234 means.", "--decimal", metavar="point|comma")]
DateOrder = Annotated[str, _reading("Settles what 03/04/2026 means.", metavar="dmy|mdy|ymd")]
Column = Annotated[
    list[str] | None,
    _reading(
        "A field's column, by title or number from 1; FIELD= for none. Repeatable.", metavar="FIELD=COLUMN"
    ),
]
ColumnOrder = Annotated[
    str,
    _reading("The fields in order, for a file with no header; - skips one.", "--columns", metavar="A,-,B"),
]

UsagePath = Annotated[
    Path, typer.Argument(metavar="FILE", help="Usage records or a switch's CDR file; - is standard input.")
]
Timezone = Annotated[str, _reading("Of times with no offset. Default: the plan's.", metavar="ZONE")]
TrunkPatterns = Annotated[
    list[str] | None,
    _reading(
        "A switch's trunks. Default: for charge, the settings'; else trunk*, and every FreeSWITCH gateway.",
        "--trunks",
        metavar="PATTERN",
    ),
]
NumberFormat = Annotated[
    str, _reading("e164 if numbers are international with no +.", metavar="dialled|e164")
]
TechnicalPrefix = Annotated[str, _reading("Digits to drop from the front of numbers.", metavar="DIGITS")]
ExtensionDigits = Annotated[
    int,
    _reading(
        "In a FreeSWITCH file with no gateways, numbers this short are internal. Default: 4.", metavar="N"
    ),
]


def choice(flag: str, text: str, meanings: dict[str, str]) -> str:
    """What a flag's word stands for; empty if it was not given."""
    if text and text.lower() not in meanings:
        raise FieldError(flag, f"{text!r} must be {' or '.join(meanings)}.")
    return meanings.get(text.lower(), "")


def pairs(flag: str, texts: list[str] | None, example: str) -> dict[str, str]:
    for text in texts or []:
        if "=" not in text:
            raise FieldError(flag, f"{text!r} has no =. Write it like {example}.")
    return {key.strip(): value.strip() for key, _, value in (text.partition("=") for text in texts or [])}


def read_options(
    encoding: str = "",
    delimiter: str = "",
    sheet: str = "",
    decimal: str = "",
    date_order: str = "",
    column: list[str] | None = None,
    columns: str = "",
) -> ReadOptions:
    delimiter = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";"}.get(delimiter.lower(), delimiter)
    if len(delimiter) > 1 or delimiter in ('"', " ", "\n", "\r"):
        raise FieldError("--delimiter", f"{delimiter!r} must be one character such as ; or the word tab.")
    ordered = [(name.strip(), str(at)) for at, name in enumerate(columns.split(","), 1) if name.strip("-_ ")]
    if len(dict(ordered)) < len(ordered):
        raise FieldError("--columns", "a field is named twice. Write - for a column to skip.")
    chosen = dict(ordered) | pairs("--column", column, "number=3")
    return ReadOptions(
        encoding=encoding,
        delimiter=delimiter,
        sheet=sheet,
        decimal=decimal
        if decimal in (".", ",")
        else choice("--decimal", decimal, {"point": ".", "comma": ","}),
        date_order=choice("--date-order", date_order, {order: order for order in ("dmy", "mdy", "ymd")}),
        columns={field.lower().replace("-", "_"): wanted for field, wanted in chosen.items()},
    )


def trunk_keys(trunks: list[str] | None, number_format: str, technical_prefix: str) -> dict[str, Any]:
    """The keys of a [[switch]] table that these flags give."""
    e164 = choice("--number-format", number_format, {"dialled": "", "e164": "e164"})
    keys = {
        "trunks": [pattern.strip() for text in trunks or [] for pattern in text.split(",")],
        "number_format": number_format and (e164 or "dialled"),
        "technical_prefix": technical_prefix,
    }
    return {key: value for key, value in keys.items() if value}


def usage_options(
    read: ReadOptions,
    local_zone: Callable[[str, str], tzinfo],
    zone: str = "",
    trunks: list[str] | None = None,
    number_format: str = "",
    technical_prefix: str = "",
    extension_digits: int = 4,
    switches: "Sequence[SwitchSettings]" = (),
) -> "UsageOptions":
    """`local_zone` gives the zone of a row's account and plan, and `switches` their trunks,
    where the flags name none.
    """
    from rater.readers.usage.record import UsageOptions
    from rater.switch.settings import SwitchSettings
    from rater.switch.trunks import Dialling, Trunks

    given = trunk_keys(trunks, number_format, technical_prefix)
    e164 = given.get("number_format") == "e164"

    def finder(kind: Literal["asterisk", "freeswitch"]) -> "FindTrunk":
        own = [each for each in switches if each.kind == kind] or [SwitchSettings(name="file", kind=kind)]
        finds = [Trunks(replace(each, **given)).find for each in own]
        if len(finds) == 1:
            return finds[0]
        return lambda name, technology: next(filter(None, (find(name, technology) for find in finds)), None)

    given_zone = parse_zone(zone, "--timezone") if zone else None
    return UsageOptions(
        asterisk_trunks=finder("asterisk"),
        freeswitch_trunks=finder("freeswitch"),
        dialling=Dialling(e164, technical_prefix) if e164 or technical_prefix else None,
        local_zone=lambda account, plan: given_zone or local_zone(account, plan),
        extension_digits=extension_digits,
        read=read,
    )
