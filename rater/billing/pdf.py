"""An invoice as a PDF file. Its libraries are slow to load, so import this only to make one."""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from rater.billing.en16931 import en16931_warnings, is_installed, with_en16931
from rater.billing.invoice import Invoice
from rater.billing.itemisation import Call, call_cells, itemisation_note, itemised
from rater.billing.settings import Itemise
from rater.billing.summary import USAGE_KINDS, Summary
from rater.billing.typesetting import BOTTOM, LEFT, RIGHT, TOP, Colour, Style, Typesetter
from rater.billing.usage import Charge

MOST_CALLS = 20_000  # the whole file is made in memory

_ACCENT: Colour = (23, 80, 107)
_GREY: Colour = (90, 102, 117)
_RULE: Colour = (215, 221, 229)
_TINT: Colour = (234, 242, 246)
_TEXT, _BOLD, _QUIET = Style(), Style(bold=True), Style(colour=_GREY)
_SMALL, _SMALL_QUIET, _HEAD = Style(7.5), Style(7.5, colour=_GREY), Style(7.5, True, _GREY)
_GAP = 2.5


class Pdf(NamedTuple):
    content: bytes
    warnings: list[str]  # for the operator


class _Column(NamedTuple):
    left: float
    right: float
    is_figure: bool = False


def _columns(left: float, *widths: float, figures: int) -> list[_Column]:
    columns = []
    for n, width in enumerate(widths):
        is_figure = n >= len(widths) - figures
        columns.append(_Column(left + _GAP * is_figure, left + width - _GAP * (not is_figure), is_figure))
        left += width
    return columns


_WHOLE = [_Column(LEFT, RIGHT)]
_HALVES = _columns(LEFT, 89, 89, figures=1)
_ITEMS = _columns(LEFT, 80, 31, 16, 23, 28, figures=3)
_TOTALS = _columns(106, 48, 40, figures=1)
_CALLS = _columns(LEFT, 30, 22, 29, 58, 19, 20, figures=2)

_Cell = Sequence[tuple[str, Style]]  # paragraphs, one under the other


def invoice_pdf(invoice: Invoice, charges: Iterable[Charge], itemise: Itemise, font_file: str = "") -> Pdf:
    summary, warnings = Summary(invoice), []
    notes = summary.notes
    records = invoice.unrated + sum(item.units for item in invoice.items if item.kind in USAGE_KINDS)
    if records > MOST_CALLS and itemise != "none":
        itemise = "none"
        notes.append(
            f"The {records:,} records of usage are too many to list here. Ask us for them as a file."
        )
        warnings.append(
            f"the PDF for {invoice.account} has no itemisation: it has {records:,} records, and a PDF lists "
            f"at most {MOST_CALLS:,}. The CSV lists them all."
        )
    with tempfile.TemporaryDirectory(prefix="rater-fonts-") as folder:
        setter = Typesetter(Path(folder), font_file)
        content = _Pages(setter, summary).write(notes, itemised(invoice, charges, itemise))
    if setter.lacking:
        some = " ".join(repr(char)[1:-1] for char in sorted(setter.lacking)[:10])
        warnings.append(
            f"the PDF for {invoice.account} shows codes like [U+{ord(min(setter.lacking)):04X}] for "
            f"characters that its fonts lack: {some}. Name a font with them as font_file under [invoice]."
        )
    obstacles = en16931_warnings(invoice)
    if invoice.number and is_installed() and not obstacles:
        content = with_en16931(content, summary)
    return Pdf(content, warnings + obstacles)


class _Pages:
    def __init__(self, setter: Typesetter, summary: Summary) -> None:
        self._setter, self._summary, self._invoice = setter, summary, summary.invoice
        self._y = TOP
        self._heading: tuple[list[_Column], list[str]] | None = None  # repeated on each page of its table

    def write(self, notes: list[str], calls: Iterator[Call]) -> bytes:
        pdf = self._setter.pdf
        name = f"{self._summary.title} {self._invoice.number}".strip()
        pdf.set_title(name)
        pdf.set_lang("en")
        self._new_page()
        self._parties()
        self._items()
        self._totals()
        for note in notes:
            self._row(_WHOLE, [[(note, _TEXT)]], 1.2)
        self._row(_WHOLE, [[(self._invoice.issuer.footer, _QUIET)]], 1.2)
        if first := next(calls, None):
            self._calls(chain([first], calls))
        for page in range(1, pdf.pages_count + 1):
            self._setter.turn_to(page)
            self._setter.put(LEFT, BOTTOM + 5, name, _SMALL_QUIET)
            self._setter.put(RIGHT, BOTTOM + 5, f"Page {page} of {pdf.pages_count}", _SMALL_QUIET, True)
        return bytes(pdf.output())

    def _parties(self) -> None:
        summary = self._summary
        title = [(summary.title, Style(22, True, _ACCENT)), (summary.month_name, Style(11, colour=_GREY))]
        issuer = [(self._invoice.issuer.name, Style(10, True)), *((line, _QUIET) for line in summary.issuer)]
        self._row(_HALVES, [title, issuer])
        self._setter.bar(LEFT, self._y + 3, 0.8, _ACCENT)
        self._y = top = self._y + 9
        for label, value in summary.facts:
            self._row(_columns(116, 28, 50, figures=1), [[(label, _QUIET)], [(value, _TEXT)]], 0.2)
        facts_end, self._y = self._y, top
        customer = [(summary.customer_name, Style(10, True)), *((line, _TEXT) for line in summary.customer)]
        self._row(_HALVES[:1], [[("Billed to", _HEAD), *customer]])
        self._y = max(self._y, facts_end) + 6
        self._need(17)
        self._setter.bar(LEFT, self._y, 17, _TINT)
        figures = [[(label, _HEAD), (value, Style(13, True, _ACCENT))] for label, value in summary.headline]
        self._row(_columns(LEFT + 5, 64, 64, 42, figures=0)[: len(figures)], figures, 3.4)
        self._y += 6

    def _items(self) -> None:
        summary = self._summary
        self._start_table(_ITEMS, ["Description", "Period", "Qty", "Price", summary.basis])
        for row in summary.rows:
            period = [(row.period, Style(8, colour=_GREY))]
            figures = ([(figure, _TEXT)] for figure in summary.figures(row))
            self._row(_ITEMS, [[(row.description, _TEXT), (row.detail, _SMALL_QUIET)], period, *figures], 1.1)
            self._setter.bar(LEFT, self._y, 0.15, _RULE)
        self._heading = None
        if not summary.rows:
            self._row(_WHOLE, [[("Nothing to bill.", _QUIET)]], 1.1)

    def _totals(self) -> None:
        totals = self._summary.totals
        self._y += 3
        self._need(7 * len(totals))
        for label, amount, is_sum in totals:
            if is_sum:
                self._setter.bar(_TOTALS[0].left, self._y + 0.4, 0.35, _TEXT.colour)
                cells = [
                    [(text, Style(10.5, True))] for text in (label, f"{self._invoice.currency} {amount}")
                ]
            else:
                cells = [[(label, _QUIET)], [(amount, _TEXT)]]
            self._row(_TOTALS, cells, 1.4 if is_sum else 0.5)
        self._y += 5

    def _calls(self, calls: Iterator[Call]) -> None:
        self._new_page()
        note = itemisation_note(self._invoice)
        self._row(_WHOLE, [[("Itemised usage", Style(12, True, _ACCENT)), (note, _SMALL_QUIET)]])
        self._y += 2
        self._start_table(_CALLS, ["Time", "Line", "Number", "Destination", "Used", self._invoice.currency])
        for call in calls:
            self._row(_CALLS, [[(cell, _SMALL)] for cell in call_cells(call)], 0.25)

    def _start_table(self, columns: list[_Column], titles: list[str]) -> None:
        self._heading = None
        self._row(columns, [[(title, _HEAD)] for title in titles], 1)
        self._setter.bar(LEFT, self._y - 0.35, 0.35, _TEXT.colour)
        self._heading = columns, titles

    def _row(self, columns: list[_Column], cells: Sequence[_Cell], padding: float = 0) -> None:
        wrapped = [
            [(line, style) for text, style in cell for line in self._setter.wrap(text, right - left, style)]
            for (left, right, _), cell in zip(columns, cells, strict=True)
        ]
        height = max(sum(style.height for _, style in lines) for lines in wrapped)
        if not height:
            return
        self._need(min(height + 2 * padding, BOTTOM - TOP - 20))
        self._y += padding
        while True:  # a row that is higher than a page goes on over the next
            end = self._y
            for column, lines in zip(columns, wrapped, strict=True):
                y = self._y
                while lines and y + lines[0][1].height <= BOTTOM + 0.01:
                    line, style = lines.pop(0)
                    self._setter.put(
                        column.right if column.is_figure else column.left, y, line, style, column.is_figure
                    )
                    y += style.height
                end = max(end, y)
            if not any(wrapped):
                break
            self._new_page()
        self._y = end + padding

    def _need(self, height: float) -> None:
        if self._y + height > BOTTOM:
            self._new_page()

    def _new_page(self) -> None:
        self._setter.new_page()
        self._y = TOP
        if self._heading:
            self._start_table(*self._heading)
