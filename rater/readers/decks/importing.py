"""A carrier's deck in, a tariff that compiles out; or else nothing changes."""

import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

from phonenumbers import SUPPORTED_REGIONS, region_code_for_country_code

from rater.errors import FieldError, RaterError
from rater.readers.decks.loading import Deck, load_deck
from rater.readers.decks.options import DeckOptions
from rater.readers.decks.rates import BLOCKED
from rater.readers.decks.report import DeckReport
from rater.readers.decks.writing import FIRST_LINE, TariffWriter
from rater.readers.sheets.writing import csv_line
from rater.tariff.catalog import Catalog
from rater.tariff.compiled import Tariff
from rater.units.times import format_time, now_us

_SHOWN_REJECTIONS = 5


def _check_outputs(inputs: list[Path], outputs: list[Path], force: bool) -> None:
    out = outputs[0]
    if not out.parent.is_dir():
        raise FieldError("--out", f"there is no folder {out.parent}. Make it first.")
    for path in filter(Path.exists, outputs):
        if not path.is_file() or any(each.exists() and path.samefile(each) for each in inputs):
            raise FieldError("--out", f"it would write over {path}. Choose another name.")
    is_ours = out.exists() and out.read_bytes().startswith(FIRST_LINE.encode())
    if not (force or is_ours) and (taken := next(filter(Path.exists, outputs), None)):
        raise FieldError(
            "--out", f"{taken} is not from an earlier import. Choose another name, or give --force."
        )


@contextmanager
def _installed(files: Mapping[Path, Iterable[str] | None]) -> Iterator[None]:
    """Puts whole files in place, or removes them for None. A failure brings the old ones back."""
    with tempfile.TemporaryDirectory(prefix=".rater-import-", dir=next(iter(files)).parent) as folder:
        drafts = {path: Path(folder, f"new-{at}") for at, path in enumerate(files)}
        for path, lines in files.items():
            if lines is not None:
                with drafts[path].open("w", encoding="utf-8", newline="") as draft:
                    draft.writelines(lines)
                    draft.flush()
                    os.fsync(draft.fileno())
        backups: dict[Path, Path] = {}
        try:
            for at, path in enumerate(files):
                backups[path] = Path(folder, f"old-{at}")
                _move(path, backups[path])
                _move(drafts[path], path)
            yield
        except BaseException:
            for path, backup in backups.items():
                if backup.exists():
                    backup.replace(path)
                elif not drafts[path].exists():
                    path.unlink(missing_ok=True)
            raise


def _move(source: Path, target: Path) -> None:
    if source.exists():
        source.replace(target)


def _refuse_empty(report: DeckReport) -> None:
    if not report.loaded:
        shown = map(report.describe, report.findings[:_SHOWN_REJECTIONS])
        raise RaterError("\n".join([f"{report.deck_name} has no rate to load. {report.summary()}", *shown]))


def _home_country(deck: Deck, options: DeckOptions) -> str:
    region = region_code_for_country_code(int(deck.country_code or 0))
    return options.country or (
        region if region in SUPPORTED_REGIONS else "US" if deck.by_jurisdiction else ""
    )


def _notes(writer: TariffWriter, options: DeckOptions, tariff: Tariff, blocked: int) -> Iterator[str]:
    if blocked:
        yield f"Marked as blocked: {blocked}. Calls to those destinations will be unrated."
    latest = max(terms.valid_from for terms in writer.terms)
    if latest[:10] > format_time(now_us())[:10]:
        yield (
            f"Warning: some rows take effect as late as {latest}. Until then, their calls are priced by an "
            "older row or a shorter prefix, or are unrated."
        )
    if any(terms.withdrawn for terms in writer.terms):
        yield "Rows marked as deleted or closed hold until their date."
    if any(not terms.increment and terms.service == "call" for terms in writer.terms):
        yield f"Rows with no increment of their own are billed at {writer.increment} (--increment)."
    elif options.increment:
        yield "--increment was not used, as every row has its own. --column increment= ignores those."
    if any(terms.band or terms.valid_from or terms.valid_until for terms in writer.terms):
        yield f"Each row holds only within its dates and hours, in {tariff.zone} (--timezone)."


def import_deck(path: Path, out: Path, options: DeckOptions, catalog: Catalog) -> tuple[Tariff, DeckReport]:
    """Writes `out`, its table beside it, and a list of the rows that were not simply loaded."""
    if out.suffix.lower() != ".toml":
        raise FieldError("--out", f"{out} must end in .toml.")
    table, findings_file = out.with_suffix(".rates.csv"), out.with_suffix(".report.csv")
    _check_outputs([path, Path(options.destinations or path)], [out, table, findings_file], options.force)
    deck = load_deck(path, options)
    report = deck.report
    _refuse_empty(report)
    writer = TariffWriter(deck, options)
    findings = chain([["line", "outcome", "reason"]], ([str(line), *rest] for line, *rest in report.findings))
    files = {
        table: writer.table(),
        findings_file: map(csv_line, findings) if report.findings else None,
        out: writer.tariff(options.name or out.stem, _home_country(deck, options), table.name),
    }
    with _installed(files):
        blocked = sum(rate.price == BLOCKED for rate in deck.claims.rates)
        deck.claims.rates.clear()  # the compiler needs the memory
        try:
            tariff = catalog.get(str(out.absolute()))
        except RaterError as error:
            raise RaterError(
                f"{report.deck_name} gives a tariff that does not compile, so none was written: {error}"
            ) from None
    report.findings_file = findings_file if report.findings else None
    report.notes += _notes(writer, options, tariff, blocked)
    return tariff, report
