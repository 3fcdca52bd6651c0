"""Text in any script on the A4 pages of a PDF/A-3 file. Lengths are millimetres."""

import logging
import unicodedata
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import pymupdf_fonts
from fontTools.ttLib import TTLibError
from fpdf import FPDF
from fpdf.enums import DocumentCompliance
from fpdf.fonts import TTFFont

from rater.errors import RaterError

LEFT, RIGHT, TOP, BOTTOM = 16.0, 194.0, 16.0, 277.0

Colour = tuple[int, int, int]
INK: Colour = (27, 36, 48)

_MM_PER_POINT = 25.4 / 72
# Noto Sans has Latin, Greek and Cyrillic. FiraGO adds Arabic, Hebrew, Thai, Devanagari and Georgian.
_MAIN, _MAIN_BOLD, _WIDER = "notos", "notosbo", "figo"

_font_bytes = cache(pymupdf_fonts.myfont)
logging.getLogger("fontTools").setLevel(logging.ERROR)  # it names each table that it leaves out of a font


class Style(NamedTuple):
    points: float = 9
    bold: bool = False
    colour: Colour = INK

    @property
    def height(self) -> float:
        return self.points * _MM_PER_POINT * 1.4


class Typesetter:
    """`folder` holds the fonts until the file is finished. `lacking` gets the characters that no font has."""

    def __init__(self, folder: Path, font_file: str) -> None:
        self.pdf = FPDF(format="A4", enforce_compliance=DocumentCompliance.PDFA_3B)
        self.pdf.set_auto_page_break(False)
        self.pdf.alias_nb_pages("")  # or "{nb}" in a name would be replaced
        self.pdf.c_margin = 0
        self.lacking: set[str] = set()
        self._folder, self._font_file = folder, font_file
        regular, bold = self._add(_MAIN, "main"), self._add(_MAIN_BOLD, "main", "B")
        self._widths = {False: regular.cw, True: bold.cw}
        # These can be set one after the other, which is many times faster than shaping them.
        self._plain = {
            char
            for char in map(chr, regular.cmap.keys() & bold.cmap.keys())
            if char.isprintable() and not unicodedata.category(char).startswith("M")
        }
        self._known: set[int] = set()
        self._style: Style | None = None

    def new_page(self) -> None:
        self.pdf.add_page()

    def turn_to(self, page: int) -> None:
        self.pdf.page, self.pdf.current_font_is_set_on_page = page, False

    def wrap(self, text: str, width: float, style: Style) -> list[str]:
        """The lines to `put`. Nothing is cut off."""
        paragraphs = [self._printable(each) for each in text.splitlines()]
        return [line for paragraph in paragraphs for line in self._wrap(paragraph, width, style)]

    def put(self, x: float, top: float, line: str, style: Style, ends_at_x: bool = False) -> None:
        self._use(style)
        if ends_at_x:
            x -= self._width(line, style)
        if self._plain.issuperset(line):
            self.pdf.text(x, top + style.height / 2 + 0.3 * self.pdf.font_size, line)
            return
        self.pdf.set_text_shaping(True)
        self.pdf.set_xy(x, top)
        self.pdf.cell(h=style.height, text=line)
        self.pdf.set_text_shaping(False)
        self.pdf.current_font_is_set_on_page = False  # a fallback font may be left in force

    def bar(self, left: float, top: float, height: float, colour: Colour) -> None:
        """To the right margin."""
        with self.pdf.local_context(fill_color=colour):
            self.pdf.rect(left, top, RIGHT - left, height, "F")

    def _wrap(self, text: str, width: float, style: Style) -> Iterator[str]:
        if self._width(text, style) <= width:
            yield text
            return
        line = ""
        for word in text.split(" "):
            if line and self._width(f"{line} {word}", style) > width:
                yield line
                line = ""
            if line or self._width(word, style) <= width:
                line = f"{line} {word}" if line else word
                continue
            for char in word:
                if line and self._width(line + char, style) > width:
                    yield line
                    line = ""
                line += char
        yield line

    def _width(self, text: str, style: Style) -> float:
        if self._plain.issuperset(text):
            thousandths: float = sum(map(self._widths[style.bold].__getitem__, map(ord, text)))
            return thousandths * style.points * _MM_PER_POINT / 1000
        self._use(style)
        self.pdf.set_text_shaping(True)
        width: float = self.pdf.get_string_width(text)
        self.pdf.set_text_shaping(False)
        return width

    def _use(self, style: Style) -> None:
        if style != self._style:
            self._style = style
            self.pdf.set_font("main", "B" if style.bold else "", style.points)
            self.pdf.set_text_color(*style.colour)

    def _printable(self, text: str) -> str:
        if self._plain.issuperset(text):
            return text
        text = " ".join(unicodedata.normalize("NFC", text).split())
        if self._plain.issuperset(text):
            return text
        if not self._known:
            self._add_fallbacks()
        lacking = {
            char for char in text if ord(char) not in self._known or unicodedata.category(char) == "Cc"
        }
        self.lacking |= lacking
        return "".join(f"[U+{ord(char):04X}]" if char in lacking else char for char in text)

    def _add_fallbacks(self) -> None:
        if self._font_file:
            try:
                self.pdf.add_font("own", fname=self._font_file)
            except (OSError, ValueError, KeyError, TTLibError) as error:
                raise RaterError(
                    f"[invoice] font_file: {self._font_file} is not a usable font: {error}"
                ) from None
        self._add(_WIDER, "wider")
        self.pdf.set_fallback_fonts(["own"] * bool(self._font_file) + ["wider"], exact_match=False)
        self._known = {
            code for font in self.pdf.fonts.values() if isinstance(font, TTFFont) for code in font.cmap
        }

    def _add(self, name: str, family: str, style: str = "") -> TTFFont:
        path = self._folder / f"{name}.ttf"
        path.write_bytes(_font_bytes(name))
        self.pdf.add_font(family, style, path)
        font = self.pdf.fonts[family + style]
        assert isinstance(font, TTFFont)
        return font
