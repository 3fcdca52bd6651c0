"""A later deck in, the tariff with its changes out; or else nothing changes."""

import re
from collections.abc import Iterable, Iterator
from datetime import tzinfo
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from rater.errors import FieldError, RaterError
from rater.readers.decks.installing import installed, one_at_a_time
from rater.readers.decks.loading import Deck, load_deck
from rater.readers.decks.options import DeckOptions
from rater.readers.decks.report import DeckReport
from rater.readers.decks.update.existing import Existing
from rater.readers.decks.update.extent import settle_absent
from rater.readers.decks.update.history import in_force
from rater.readers.decks.update.merging import Change, Merge
from rater.readers.decks.update.offers import read_offers
from rater.readers.decks.writing import FIRST_LINE, TariffWriter, band_section
from rater.readers.sheets.dates import DateReader
from rater.readers.sheets.decoding import read_text
from rater.tariff.catalog import Catalog
from rater.tariff.compiled import Tariff
from rater.tariff.rules import NEVER_US
from rater.tariff.wording import moment_text, some
from rater.units.times import SECOND_US, now_us, parse_zone

_SHOWN = 10
_OTHER_UNIT = 50  # times the old price; cents give 100


class Update(NamedTuple):
    tariff: Tariff
    report: DeckReport
    changes: list[Change]
    extent: str  # in words: a full deck or an amendment, and why


def update_tariff(path: Path, out: Path, options: DeckOptions) -> Update:
    if not out.is_file():
        raise FieldError("--update", f"there is no tariff {out}. Leave the flag out for its first deck.")
    with one_at_a_time(out):
        tariff = Existing(out)
        findings_file = out.with_suffix(".report.csv")
        for written in (out, tariff.table, findings_file, changes_file(out)):
            if written.exists() and path.exists() and written.samefile(path):
                raise FieldError("--out", f"it would write over {path}. Give the deck another name.")
        merge, writer, extent = _merged(path, tariff, options)
        report, changes = merge.deck.report, list(merge.changes())
        if not options.force:
            _refuse_misreading(merge, changes)
        report.notes += _notes(merge, changes)
        files: dict[Path, Iterable[str] | None] = {findings_file: report.findings_lines()}
        if changes or merge.own:
            files[tariff.table] = tariff.table_lines(merge.histories_to_write())
            if (text := _tariff_text(tariff, writer, report)) != read_text(out):
                files[out] = [text]
        with installed(files):
            try:
                compiled = Catalog().get(str(out.absolute()))
            except RaterError as error:
                raise RaterError(
                    f"{report.deck_name} was not applied, as the tariff would not compile: {error}"
                ) from None
    report.findings_file = findings_file if report.findings else None
    return Update(compiled, report, changes, extent)


def changes_file(out: Path) -> Path:
    return out.with_suffix(".changes.csv")


def _merged(path: Path, tariff: Existing, options: DeckOptions) -> tuple[Merge, TariffWriter, str]:
    currency, zone = tariff.prices.settings.currency, tariff.prices.zone
    _check_flags(tariff, options)
    deck = load_deck(path, replace(options, currency=currency), is_update=True)
    _refuse_bad_rows(deck, options)
    writer = TariffWriter(deck, replace(options, increment=options.increment or tariff.increment))
    deck_zone: tzinfo = parse_zone(options.timezone, "--timezone") if options.timezone else zone
    if writer.bands and str(deck_zone) != str(zone):
        raise FieldError("--timezone", f"the tariff's time bands are in {zone}, and the deck's must be too.")
    merge = Merge(
        tariff, deck, read_offers(deck, writer, deck_zone), options, now_us() // SECOND_US * SECOND_US
    )
    dates = DateReader(options.read.date_order)
    given_us = dates.moment_us(options.valid_from, "date", deck_zone) if options.valid_from else None
    return merge, writer, settle_absent(merge, options.extent, given_us)


def _check_flags(tariff: Existing, options: DeckOptions) -> None:
    """The flags of the first import may be repeated, but an update changes only prices."""
    settings = tariff.prices.settings
    if options.currency not in ("", settings.currency):
        raise FieldError(
            "--currency", f"the tariff is in {settings.currency}, and prices are never converted."
        )
    rounding = "" if options.rounding == DeckOptions().rounding else options.rounding
    asked = {"name": options.name, "country": options.country, "places": options.places, "rounding": rounding}
    for key, value in asked.items():
        if value not in ("", None, getattr(settings, key)):
            raise FieldError(
                f"--{key}", f"an update keeps the tariff's settings. Edit {key} in {tariff.path}."
            )


def _refuse_bad_rows(deck: Deck, options: DeckOptions) -> None:
    report = deck.report
    rejected = [finding for finding in report.findings if finding.outcome == "rejected"]
    if not report.loaded:
        why = "It has no rate to load."
    elif rejected and not options.skip_rejected:
        why = "Mend its rejected rows, or give --skip-rejected to apply the others."
    elif rejected and options.extent == "full":
        why = "With --full, the codes of its rejected rows would end. Mend those rows."
    else:
        return
    shown = map(report.describe, (rejected or report.findings)[:_SHOWN])
    raise RaterError("\n".join([f"{report.deck_name} was not applied. {why}", *shown, report.summary()]))


def _refuse_misreading(merge: Merge, changes: list[Change]) -> None:
    """A flag that the first import had is easily forgotten."""
    name, home = merge.deck.report.deck_name, merge.tariff.prices.destinations.home
    new = [change.code for change in changes if change.was is None]
    if home and not merge.deck.country_code and not any(map(merge.before, merge.offers)):
        code = home.calling_code
        if 2 * sum(bool(merge.before(each._replace(key=f"+{code}{each.key[1:]}"))) for each in new) > len(
            new
        ):
            raise RaterError(
                f"{name} was not applied: the tariff has its prefixes only with {code} before them. "
                f"Give --country-code {code}, or --force if they are meant as they are."
            )
    pairs = [(each.was.price.unit, each.now.price.unit) for each in changes if each.was and each.now]
    ratios = [max(was / now, now / was) for was, now in pairs if was and now]
    if len(ratios) > 2 and not merge.repeated_lines and min(ratios) >= _OTHER_UNIT:
        raise RaterError(
            f"{name} was not applied: every price is over {_OTHER_UNIT} times more or less than it was. "
            "Check --price-unit, or give --force if that is right."
        )


def _tariff_text(tariff: Existing, writer: TariffWriter, report: DeckReport) -> str:
    settings, text = tariff.prices.settings, tariff.text
    known = {band.name for band in settings.band}
    text += "".join(band_section(band) for band in writer.bands if band.name not in known)
    prices = {row.price for rows in tariff.own.values() for row in rows}
    amounts = {amount.normalize() for price in prices for amount in price[:2] if amount}
    decimals = max((len(f"{amount:f}".partition(".")[2]) for amount in amounts), default=0)
    if (places := writer.places) > settings.places:
        # More places change no earlier charge if none of those was ever rounded.
        steps = {step for price in prices for step in dict(price.terms).get("increment", "60").split("/")}
        is_imported = text.startswith(FIRST_LINE) and settings.places == max(decimals, 4)
        if is_imported and not writer.has_given_places and all(int(step) % 60 == 0 for step in steps):
            text = re.sub(r"(?m)^places = [0-9]\b", f"places = {places}", text, count=1)
            report.notes.append(f"Charges are now rounded to {places} places, as the new prices need them.")
        elif not writer.has_given_places:
            report.notes.append(
                f"Warning: charges stay rounded to {settings.places} places, where a first import of this "
                f"deck would take {places}. Edit `places` if the carrier bills more exactly."
            )
    return text


def _notes(merge: Merge, changes: list[Change]) -> Iterator[str]:
    zone = merge.tariff.prices.zone
    if any(change.from_us == merge.now_us for change in changes):
        yield "What has no date takes effect now. Give another moment with --valid-from."
    if past := [change.from_us for change in changes if change.from_us < merge.now_us]:
        first = moment_text(min(past), zone).partition(" ")[0]
        yield (
            f"Changes that took effect in the past: {len(past):,}. Calls that were charged since keep their "
            f"price until you run: rater rerate --from {first}"
        )
    overruled, later = [], []
    for code, offers in merge.offers.items():
        history = merge.after(code)
        if len(history) == 1 and history[0].until_us == NEVER_US and code not in merge.own:
            continue
        last = max(offers, key=lambda offer: offer.from_us or merge.now_us)
        last_us = last.from_us or merge.now_us
        row = in_force(history, last_us)
        if code in merge.own and last.cells and row and row.elsewhere:
            overruled.append(f"{code} ({row.elsewhere})")
        elif last.until_us == NEVER_US and (
            any(each.from_us > last_us for each in history)
            or (last.cells and row and row.until_us < NEVER_US)
        ):
            later.append(str(code))
    by_hand = [
        code for code in merge.absent(merge.tariff.others, merge.now_us) if code not in merge.tariff.own
    ]
    for codes, note in (
        (overruled, "Warning: a rate of the tariff goes before the deck's price for {}."),
        (later, "Warning: the tariff already had a later price or an end, which stays, for {}."),
        (merge.unknown, "Deleted, but not in the tariff: {}."),
        (by_hand, f"Not in the deck, and kept as they are not in {merge.tariff.table.name}: {{}}."),
    ):
        if codes:
            yield note.replace("{}", some([str(code) for code in codes], _SHOWN))
