"""A tariff's settings as its dated versions change the fees and the tax."""

from datetime import tzinfo
from functools import reduce
from typing import Any

from rater.errors import FieldError
from rater.readers.tomlfile import convert, suggest
from rater.tariff.language import TariffSpec, VersionSpec
from rater.tariff.sources import Sources, merge
from rater.tariff.values import located, moment_us

_DATED_KEYS = ("vat_percent", "tax_name", "line_fee", "number_fee", "addon")

_Change = tuple[int, dict[str, Any]]  # from when, and the keys as written


def fee_changes_us(sources: Sources, zone: tzinfo) -> list[int]:
    return sorted({from_us for from_us, _ in _changes(sources, zone)} - {0})


def settings_at(sources: Sources, zone: tzinfo, at_us: int) -> TariffSpec:
    """As with rates, what an extending file says goes before all versions of the file that it extends."""
    begun = (keys for from_us, keys in _changes(sources, zone) if from_us <= at_us)
    dated = convert(reduce(merge, begun, {}), TariffSpec, sources.path)
    return TariffSpec(
        **{
            key: getattr(dated if key in _DATED_KEYS else sources.settings, key)
            for key in TariffSpec.__struct_fields__
        }
    )


def _changes(sources: Sources, zone: tzinfo) -> list[_Change]:
    changes: list[_Change] = []
    for (path, spec), tables in zip(sources.files, sources.written, strict=True):
        dated = []
        for number, (version, keys) in enumerate(
            zip(spec.version, tables.get("version", []), strict=True), 1
        ):
            with located(f"{path}, version #{number}"):
                _check_names(version, sources.settings)
                dated.append((moment_us(version.valid_from, "valid_from", zone), keys))
        for from_us, keys in [(0, tables), *sorted(dated, key=lambda change: change[0])]:
            if fees := {key: keys[key] for key in _DATED_KEYS if key in keys}:
                changes.append((from_us, fees))
    return changes


def _check_names(version: VersionSpec, settings: TariffSpec) -> None:
    """A misspelt name would leave the old price in force."""
    for table, known in (("addon", {*settings.addon}), ("line_fee", {*settings.line_fee, "default"})):
        for name in getattr(version, table).keys() - known:
            raise FieldError(table, f"the tariff has no [{table}.{name}] to change. {suggest(name, known)}")
