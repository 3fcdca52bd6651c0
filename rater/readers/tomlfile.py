"""Read a TOML file into a msgspec Struct, with errors that name the file, the key and the mend."""

import codecs
import re
import tomllib
from collections.abc import Callable, Iterable
from decimal import Decimal
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import msgspec.inspect

from rater.errors import RaterError

T = TypeVar("T")

MAX_BYTES = 16 * 2**20
MAX_KEY_DEPTH = 32

_KEY_PART = r"""[\w-]++|"(?:[^"\\]|\\.)*+"?|'[^']*+'?"""
_DOTTED = re.compile(rf"(?:{_KEY_PART})(?:[ \t]*+\.[ \t]*+(?:{_KEY_PART}))*+")
_PLAIN_WORDS = {
    "str": "text in quotes",
    "int": "a whole number",
    "float": "a number",
    "decimal": "a number",
    "bool": "true or false",
    "array": "a list",
    "object": "a table",
}


def read_toml(path: Path, shape: type[T]) -> T:
    return convert(load_toml(path), shape, path)


def load_toml(path: Path, read_legacy: Callable[[Path], str] | None = None) -> dict[str, Any]:
    """The file's tables. A number with a point is a Decimal, so that no float touches money.

    A file that is not Unicode is read by `read_legacy`, or else refused.
    """
    text = _read_text(path, read_legacy)
    _check_keys(path, text)
    try:
        return tomllib.loads(text, parse_float=Decimal)
    except RecursionError:
        raise RaterError(f"{path}: lists or tables are nested too deeply.") from None
    except ValueError as error:
        raise RaterError(_syntax_message(path, text, str(error))) from None


def convert(tables: dict[str, Any], shape: type[T], path: Path) -> T:
    try:
        return msgspec.convert(tables, shape, dec_hook=_decode_custom)
    except msgspec.ValidationError as error:
        raise RaterError(_shape_message(path, shape, str(error))) from None


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else the choices."""
    import difflib

    choices = sorted(known)
    if near := difflib.get_close_matches(word.lower(), choices, 1):
        return f"Did you mean {near[0]!r}?"
    return f"Choose from: {', '.join(choices[:40])}." if choices else "There are none."


def _check_keys(path: Path, text: str) -> None:
    """The parser's time and memory grow with the square of a dotted key's depth."""
    for number, line in enumerate(text.split("\n"), 1):
        for key in _DOTTED.findall(line) if line.count(".") >= MAX_KEY_DEPTH else ():
            if key.count(".") >= MAX_KEY_DEPTH and len(re.findall(_KEY_PART, key)) > MAX_KEY_DEPTH:
                raise RaterError(
                    f"{path}, line {number}: a key is over the limit of {MAX_KEY_DEPTH} parts deep."
                )


def _decode_custom(kind: Callable[[Any], object], value: object) -> object:
    if kind is Path and not isinstance(value, str):
        raise TypeError("Expected a path in quotes")
    return kind(value)


def _read_text(path: Path, read_legacy: Callable[[Path], str] | None) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise RaterError(f"{path}: cannot be read: {error.strerror}.") from None
    if len(data) > MAX_BYTES:
        raise RaterError(f"{path}: is over the limit of {MAX_BYTES >> 20} MB for a TOML file.")
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        if read_legacy:
            return read_legacy(path)
        line = data.count(b"\n", 0, error.start) + 1
        raise RaterError(f"{path}, line {line}: the text is not UTF-8. Save the file as UTF-8.") from None
    if "\0" in text:
        raise RaterError(f"{path}: is not a text file. Save it as UTF-8.")
    return re.sub(r"\r+\n?", "\n", text)


def _syntax_message(path: Path, text: str, problem: str) -> str:
    found = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", problem, re.DOTALL)
    if not found:
        return f"{path}: not valid TOML: {problem}."
    # The line is not quoted, since it may hold a secret.
    line = text.split("\n")[int(found[2]) - 1]
    if re.search("[“”„‘’]", line):
        mend = 'Use straight quotes (").'
    elif "\xa0" in line:
        mend = "Replace its no-break spaces with plain ones."
    elif re.search(r"=\s*\d+,\d", line):
        mend = "Write decimals with a point."
    elif "\\" in line:
        mend = "Put text that holds a backslash in single quotes."
    elif re.search("overwrite|twice", found[1]):
        mend = "Give each key and [table] once."
    else:
        mend = 'Write key = "text", key = 12 or key = ["a", "b"].'
    return f"{path}, line {found[2]}: not valid TOML: {found[1].lower()}. {mend}"


def _shape_message(path: Path, shape: type, error: str) -> str:
    problem, _, place = error.partition(" - at `$")
    place = place.rstrip("`")
    expected = _type_at(shape, place)
    if unknown := re.fullmatch(r"Object contains unknown field `(.*)`", problem):
        keys = [field.encode_name for field in getattr(expected, "fields", ())]
        problem = f"the key {unknown[1]!r} is not known. {suggest(unknown[1], keys)}"
    elif missing := re.fullmatch(r"Object missing required field `(.*)`", problem):
        problem = f"the key {missing[1]!r} is missing. Add it."
    elif problem.startswith("Invalid enum value") and isinstance(expected, msgspec.inspect.LiteralType):
        value = problem.removeprefix("Invalid enum value ")
        problem = f"{value} is not allowed. Choose from: {', '.join(map(str, expected.values))}."
    elif problem == "Invalid decimal string":
        problem = 'this is not a number. Write it like "0.075", with a point.'
    else:
        problem = re.sub(r"`([^`]*)`", _in_plain_words, problem).rstrip(".") + "."
        problem = problem.replace("Expected", "expected", 1)
    key = re.sub(r"\[(\d+)\]", lambda index: f" #{int(index[1]) + 1}", place).replace("[...]", "")
    return f"{path}{key.replace('.', ', ')}: {problem}"


def _in_plain_words(found: re.Match[str]) -> str:
    names = [name.lower().rpartition(".")[2] for name in found[1].split(" | ") if name != "null"]
    return " or ".join(_PLAIN_WORDS.get(name, name) for name in names)


def _type_at(shape: type, place: str) -> object:
    """The type that `shape` expects at a msgspec path such as `.switch[0].kind`."""
    kind: Any = msgspec.inspect.type_info(shape)
    for step in re.findall(r"\[[^\]]*\]|\.[^.\[]+", place):
        if step.startswith("."):
            fields = getattr(kind, "fields", ())
            kind = next((field.type for field in fields if field.encode_name == step[1:]), None)
        else:
            kind = getattr(kind, "item_type", None) or getattr(kind, "value_type", None)
        if isinstance(kind, msgspec.inspect.UnionType):
            kind = kind.types[0]
    return kind
