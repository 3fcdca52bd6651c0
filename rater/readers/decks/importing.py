"""A carrier's deck in, a tariff that compiles out; or else nothing changes."""

from collections.abc import Callable, Iterator
from pathlib import Path

from phonenumbers import SUPPORTED_REGIONS, region_code_for_country_code

from rater.errors import FieldError, RaterError
from rater.readers.decks.installing import installed
from rater.readers.decks.loading import Deck, load_deck
from rater.readers.decks.options import DeckOptions
from rater.readers.decks.rates import BLOCKED, trie_key
from rater.readers.decks.report import DeckReport
from rater.readers.decks.writing import FIRST_LINE, TariffWriter
from rater.tariff.catalog import Catalog
from rater.tariff.compiled import Tariff
from rater.tariff.price_list import PriceList
from rater.tariff.sources import load_sources
from rater.tariff.wording import some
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
            "--out",
            f"{taken} is not from an earlier import. Choose another name, or give --force to replace it "
            "or --update to merge the deck into it.",
        )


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


def _what_is_replaced(out: Path, deck: Deck) -> str:
    mend = "To merge a deck into the tariff and keep earlier prices for earlier calls, give --update."
    try:
        prices, at_us = PriceList(load_sources(str(out))), now_us()
        keys = {
            target.key: None
            for line in prices.lines()
            if not (when := prices.rules[line.rule].when) or when.until_us > at_us
            for target in line.targets
        }
    except RaterError:
        return f"Replacing {out}, whose prices cannot be read."
    kept = {trie_key(target) for rate in deck.claims.rates for target in rate.targets}
    lost = [key.lstrip("@%~") for key in keys if key not in kept]
    count = (
        "1 destination loses its price" if len(lost) == 1 else f"{len(lost):,} destinations lose their price"
    )
    return f"Replacing {out}: {count}{f' ({some(lost, 10)})' * bool(lost)}. {mend}"


def import_deck(
    path: Path, out: Path, options: DeckOptions, catalog: Catalog, warn: Callable[[str], None] | None = None
) -> tuple[Tariff, DeckReport]:
    """Writes `out`, its table beside it, and a list of the rows that were not simply loaded."""
    if out.suffix.lower() != ".toml":
        raise FieldError("--out", f"{out} must end in .toml.")
    table, findings_file = out.with_suffix(".rates.csv"), out.with_suffix(".report.csv")
    _check_outputs([path, Path(options.destinations or path)], [out, table, findings_file], options.force)
    deck = load_deck(path, options)
    report = deck.report
    _refuse_empty(report)
    writer = TariffWriter(deck, options)
    if warn and out.exists():
        warn(_what_is_replaced(out, deck))
    files = {
        table: writer.table(),
        findings_file: report.findings_lines(),
        out: writer.tariff(options.name or out.stem, _home_country(deck, options), table.name),
    }
    with installed(files):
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
