"""Finds a plan's files, follows `extends`, and merges their settings."""

import os
import re
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from rater.errors import RaterError
from rater.machine.shipped import TARIFFS
from rater.readers.tomlfile import convert, load_toml, suggest
from rater.tariff.language import LANGUAGE_FORMAT, BandSpec, TariffSpec
from rater.tariff.markup import Markups, mark_up_fees, own_markup
from rater.tariff.values import located

MAX_EXTENDS = 20

_BUILTIN_NAME = re.compile(r"[a-z0-9-]+/[a-z0-9-]+")
_NOT_MERGED = {
    "rate",
    "service_price",
    "table",
    "version",
    "band",
    "extends",
    "markup_percent",
    "name",
    "note",
}
PLAN_REFERENCES = (("contract", "before_start_plan"), ("fair_use", "back_bill_plan"))


def builtin_plans() -> list[str]:
    """A file whose name begins with `_` holds what several plans share, and is no plan itself."""
    return sorted(f"{path.parent.name}/{path.stem}" for path in TARIFFS.glob("*/[!_]*.toml"))


def is_builtin(plan: str) -> bool:
    return bool(_BUILTIN_NAME.fullmatch(plan)) and (TARIFFS / f"{plan}.toml").is_file()


def resolve_plan(plan: str, folder: Path | None = None) -> str:
    """A built-in name as it is, or a path made absolute."""
    if is_builtin(plan):
        return plan
    return os.path.abspath(os.path.join(folder or "", os.path.expanduser(plan)))


def plan_file(plan: str, folder: Path | None = None) -> Path:
    if is_builtin(plan):
        return TARIFFS / f"{plan}.toml"
    path = resolve_plan(plan, folder)
    if not os.path.isfile(path):
        mend = "Check the path." if plan.endswith(".toml") else suggest(plan, builtin_plans())
        raise RaterError(f"the plan {plan[:300]!r} is neither built in nor a file. {mend}")
    return Path(path)


class Links:
    """Where the names in a tariff file lead. `by` is that file."""

    def start(self, plan: str) -> Path:
        return plan_file(plan)

    def extended(self, name: str, by: Path) -> Path:
        return plan_file(name, by.parent)

    def reference(self, key: str, name: str, by: Path) -> str:
        plan_file(name, by.parent)
        return resolve_plan(name, by.parent)

    def table(self, name: str, by: Path) -> str:
        return name

    def in_own_names(self, text: str) -> str:
        return text


ON_DISK = Links()


class Sources(msgspec.Struct):
    plan: str
    files: list[tuple[Path, TariffSpec]]  # the one that extends no other comes first
    settings: TariffSpec  # all but the prices, merged
    written: list[dict[str, Any]]  # each file's keys, with no defaults filled in
    markups: list[Markups]  # on each file's prices; the fees in `settings` and `written` have them already

    @property
    def path(self) -> Path:
        return self.files[-1][0]

    def markups_on(self, key: str) -> Markups:
        """Those on a setting: of the files after the last one that gives it."""
        givers = [markups for markups, keys in zip(self.markups, self.written, strict=True) if key in keys]
        return givers[-1] if givers else ()

    def paths(self) -> list[Path]:
        """Every file that the plan is made from."""
        found = [path for path, _ in self.files]
        for path, spec in self.files:
            found += [path.parent / table.file for part in (spec, *spec.version) for table in part.table]
        return list(dict.fromkeys(found))


def load_sources(plan: str, links: Links = ON_DISK) -> Sources:
    path = links.start(plan)
    files: list[tuple[Path, TariffSpec]] = []
    merged: dict[str, Any] = {}
    written: list[dict[str, Any]] = []
    bands: list[BandSpec] = []
    markups: list[Markups] = [()]
    while True:
        tables = load_toml(path, _read_code_page)
        if tables.get("format", LANGUAGE_FORMAT) != LANGUAGE_FORMAT:
            raise RaterError(f"{path}, format: this rater reads format {LANGUAGE_FORMAT}. Upgrade rater.")
        spec = convert(tables, TariffSpec, path)
        mark_up_fees(tables, markups[0])
        with located(path):
            markups.insert(0, own_markup(spec) + markups[0])
        for table, key in PLAN_REFERENCES:
            if reference := tables.get(table, {}).get(key):
                with located(f"{path}, {table}, {key}"):
                    tables[table][key] = links.reference(key, reference, path)
        for part in (spec, *spec.version):
            part.table = [replace(each, file=links.table(each.file, path)) for each in part.table]
        files.insert(0, (path, spec))
        written.insert(0, tables)
        merged = merge({key: tables[key] for key in tables if key not in _NOT_MERGED}, merged)
        bands += [band for band in spec.band if all(band.name != later.name for later in bands)]
        if not spec.extends:
            break
        with located(f"{path}, extends"):
            if len(files) > MAX_EXTENDS:
                raise RaterError("the plans extend each other in a circle. Let one of them stand alone.")
            path = links.extended(spec.extends, path)
    path, own = files[-1]
    settings = convert(merged, TariffSpec, path)
    settings.band = bands
    settings.currency = settings.currency.upper()
    settings.name = own.name or path.stem
    settings.note = own.note
    settings.markup_percent = own.markup_percent
    return Sources(resolve_plan(plan) if links is ON_DISK else plan, files, settings, written, markups[1:])


def _read_code_page(path: Path) -> str:
    from rater.readers.sheets.decoding import read_text

    return read_text(path)


def merge(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = merge(base[key], value) if both_tables else value
    return merged
