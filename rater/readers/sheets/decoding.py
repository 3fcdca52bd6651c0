"""Bytes to text, whatever saved them. Every kind of line end comes out as `\\n`."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Callable, Generator
from pathlib import Path

from rater.errors import RaterError
from rater.readers.sheets.limits import MAX_FILE_BYTES, MAX_TEXT_BYTES

CHUNK_BYTES = 2**18

# UTF-32's marks start with UTF-16's, so they come first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The letters beyond ASCII of the languages that each Latin code page serves. The first page wins a tie.
_ALPHABETS = {
    "cp1252": (
        "äöüßéëïèçôãí",
        "àâæçéèêëîïôœùûü",
        "áéíñóúü",
        "áàâãçéêíóôõú",
        "åäöæøé",
        "àèéìòù",
        "áðéíóúýþæö",
    ),
    "cp1250": ("ąćęłńóśźż", "áčďéěíňóřšťúůýžäôľĺ", "áéíóöőúüű", "ăâîşţ", "čćđšž"),
    "cp1254": ("çğıöşüi̇",),
}
_SIGNS = "€£¥§°\xa0–—‘’“”„…"
_OTHER_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gbk", "cp949", "cp950"]
_CYRILLIC_WORD = re.compile(rb"[\xa8\xc0-\xdf]?[\xb8\xe0-\xff]*|[\xa8\xc0-\xdf]+")
_ESCAPED_BYTES = re.compile("[\udc80-\udcff]+")


def _guess_code_page(data: bytes) -> str:
    sample = b" ".join(re.findall(rb"[A-Za-z]{0,20}[\x80-\xff][A-Za-z\x80-\xff]*", data)[:2000])
    high = bytes(byte for byte in sample if byte > 127)
    if len(high) * 2 > len(sample.replace(b" ", b"")) and re.search(rb"[\x80-\xff]{4}", sample):
        if all(_CYRILLIC_WORD.fullmatch(word) for word in re.findall(rb"[\x80-\xff]+", sample)):
            return "cp1251"
        import charset_normalizer

        if best := charset_normalizer.from_bytes(sample, cp_isolation=_OTHER_PAGES).best():
            return best.encoding

    # charset-normalizer cannot tell Latin pages apart from a few names, but one language's alphabet can.
    def fit(page: str) -> int:
        letters = high.decode(page, "replace").lower()
        return max(sum(map(letters.count, alphabet + _SIGNS)) for alphabet in _ALPHABETS[page])

    return max(_ALPHABETS, key=fit)


class _Utf8OrCodePage:
    """UTF-8, with a code page for what is not: switches write both into one file."""

    def __init__(self) -> None:
        self._utf8 = codecs.getincrementaldecoder("utf-8")("surrogateescape")
        self._legacy: codecs.IncrementalDecoder | None = None
        self.code_page = ""

    def decode(self, data: bytes, final: bool) -> str:
        if self._legacy:
            return self._legacy.decode(data, final)
        held = self._utf8.getstate()[0]
        text = self._utf8.decode(data, final)
        strays = "" if text.isascii() else "".join(_ESCAPED_BYTES.findall(text))
        if not strays:
            return text
        wide = len(text) - len(text.encode("ascii", "ignore")) - len(strays)
        # A few byte pairs of any code page are valid UTF-8 by chance.
        if wide * 2 < len(strays):
            self.code_page = _guess_code_page(data)
            if self.code_page not in _ALPHABETS:  # its characters may span chunks
                self._legacy = codecs.getincrementaldecoder(self.code_page)("replace")
                return self._legacy.decode(held + data, final)
            self._utf8.reset()
            return (held + data).decode(self.code_page, "replace")
        self.code_page = self.code_page or "cp1252"
        return _ESCAPED_BYTES.sub(
            lambda found: found[0].encode("utf-8", "surrogateescape").decode(self.code_page, "replace"), text
        )


def _marked_encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[0:200:2], start[1:200:2]
    if odd.count(0) * 2 > len(odd) and 0 not in even:
        return "utf-16-le"
    if even.count(0) * 2 > len(even) and 0 not in odd:
        return "utf-16-be"
    return ""


class TextFile:
    """A text file, gzipped or not, that can be streamed more than once."""

    def __init__(self, path: Path, encoding: str = "", name: str = "") -> None:
        self.path = path
        self.name = name or str(path)
        self.encoding = encoding
        self.size_bytes = path.stat().st_size
        self.read_bytes = 0
        self.guessed_code_page = ""
        if self.size_bytes > MAX_FILE_BYTES:
            raise RaterError(f"{self.name} is over the limit of {MAX_FILE_BYTES >> 30} GB. Split it.")
        try:
            "".encode(encoding or "utf-8")
        except LookupError:
            raise RaterError(f"--encoding: {encoding!r} is unknown. Try utf-8, utf-16 or cp1252.") from None

    def chunks(self) -> Generator[str]:
        try:
            yield from self._chunks()
        except UnicodeError as error:
            encoding = getattr(error, "encoding", self.encoding)
            raise RaterError(
                f"{self.name} is not valid {encoding} text. Save it as UTF-8, or give its --encoding."
            ) from None
        except (gzip.BadGzipFile, EOFError, zlib.error):
            raise RaterError(f"{self.name} is a damaged gzip file. Fetch it again.") from None

    def _chunks(self) -> Generator[str]:
        with self.path.open("rb") as file:
            read = gzip.GzipFile(fileobj=file).read if file.peek(2)[:2] == b"\x1f\x8b" else file.read
            data = read(CHUNK_BYTES)
            guesser = _Utf8OrCodePage()
            decode: Callable[[bytes, bool], str] = guesser.decode
            if encoding := self.encoding or _marked_encoding(data):
                decode = codecs.getincrementaldecoder(encoding)().decode
            elif len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:4096])) > 20 or data.startswith(b"%PDF"):
                raise RaterError(f"{self.name} is not a text file. Save it as CSV or XLSX.")
            line_ends = io.IncrementalNewlineDecoder(None, translate=True)
            total_bytes = 0
            while True:
                text = line_ends.decode(decode(data, not data), not data)
                self.read_bytes = file.tell()
                self.guessed_code_page = guesser.code_page or self.guessed_code_page
                total_bytes += len(data)
                if total_bytes > MAX_FILE_BYTES:
                    raise RaterError(f"{self.name} unpacks to over {MAX_FILE_BYTES >> 30} GB. Split it.")
                # Files joined with `cat` have marks in the middle, and fixed-width exports pad with NULs.
                yield text.replace("\ufeff", "").replace("\0", "")
                if not data:
                    return
                data = read(CHUNK_BYTES)


def read_text(path: Path, encoding: str = "") -> str:
    """The whole of a small text file."""
    chunks: list[str] = []
    length = 0
    for chunk in TextFile(path, encoding).chunks():
        length += len(chunk)
        if length > MAX_TEXT_BYTES:
            raise RaterError(f"{path} is over the limit of {MAX_TEXT_BYTES >> 20} MB for this kind of file.")
        chunks.append(chunk)
    return "".join(chunks)
