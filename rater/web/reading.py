"""Reading a request's query and body into Structs, with errors that name the field."""

import asyncio
import re
from typing import Any, TypeVar

import msgspec
from aiohttp import web
from aiohttp.http import HttpProcessingError

from rater.errors import FieldError
from rater.readers.tomlfile import suggest
from rater.web.replies import RefusedError

T = TypeVar("T")

MAX_BODY_BYTES = 256 * 1024
_BODY_SECONDS = 20
_LONGEST_PARAMETER = 1000
_AT = re.compile(r"(.*) - at `\$\.?(.*)`", re.DOTALL)
_KEY = re.compile(r"Object (missing required|contains unknown) field `(.*)`", re.DOTALL)
_TYPE_WORDS = {"str": "text", "int": "a whole number", "float": "a fraction", "bool": "true or false"}


async def read_body(request: web.Request, shape: type[T]) -> T:
    try:
        async with asyncio.timeout(_BODY_SECONDS):
            body = await request.read()
    except TimeoutError:
        raise RefusedError("too-slow", f"body: it did not come within {_BODY_SECONDS} s.", "body") from None
    except web.HTTPRequestEntityTooLarge:
        message = f"body: it is over the limit of {MAX_BODY_BYTES // 1024} KiB."
        raise RefusedError("too-large", message, "body") from None
    except (web.RequestPayloadError, HttpProcessingError, ConnectionError):
        raise FieldError("body", "it is cut short, or not encoded as its headers say.") from None
    try:
        return msgspec.json.decode(body.removeprefix(b"\xef\xbb\xbf").strip() or b"{}", type=shape)
    except msgspec.ValidationError as error:
        raise _field_error(error, shape) from None
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise FieldError("body", f"it must be a JSON object, in UTF-8 ({error}).") from None


def read_query(request: web.Request, shape: type[T]) -> T:
    lists = {
        field.encode_name
        for field in parameters_of(shape)
        if isinstance(field.type, msgspec.inspect.ListType)
    }
    given: dict[str, Any] = {}
    for name, text in request.query.items():
        check_parameter(name, "query")
        check_parameter(text, name)
        if name in lists:
            given.setdefault(name, []).append(text)
        elif name in given:
            raise FieldError(name[:80], "it is given twice.")
        else:
            given[name] = text
    try:
        return msgspec.convert(given, shape, strict=False)
    except msgspec.ValidationError as error:
        raise _field_error(error, shape, only_text=True) from None


def check_parameter(text: str, field: str) -> str:
    if len(text) > _LONGEST_PARAMETER:
        raise FieldError(field[:80], f"it is over the limit of {_LONGEST_PARAMETER} characters.")
    if re.search(r"[\x00-\x1f\ud800-\udfff]", text):
        raise FieldError(field[:80], "it holds a control character, or is not UTF-8.")
    return text


def parameters_of(shape: type) -> tuple[msgspec.inspect.Field, ...]:
    info = msgspec.inspect.type_info(shape)
    return info.fields if isinstance(info, msgspec.inspect.StructType) else ()


def with_plus(text: str) -> str:
    """A + that was not escaped in a query comes as a space: put it back before a number or an offset."""
    return re.sub(r"^ (?=\d)|(?<=:\d\d) (?=\d\d)|(?<=\d) (?=\d\d:\d\d$)(?<!-\d\d )", "+", text)


def _field_error(error: msgspec.ValidationError, shape: type, only_text: bool = False) -> FieldError:
    found = _AT.fullmatch(str(error))
    message, place = found.groups() if found else (str(error), "")
    if key := _KEY.fullmatch(message):
        name = key[2][:80]
        field = f"{place}.{name}" if place else name
        if key[1] == "missing required":
            return FieldError(field, "it is missing.")
        known = [each.encode_name for each in parameters_of(shape)]
        return FieldError(field, f"it is not known. {'' if place else suggest(name, known)}".strip())
    if only_text:
        message = message.removesuffix(", got `str`")
    hint = (
        ' Amounts are text too, like "12.50".' if re.match(r"Expected `str.*`(int|float)`", message) else ""
    )
    message = re.sub(
        r"`([a-z| ]+)`",
        lambda kinds: " or ".join(_TYPE_WORDS.get(kind, kind) for kind in kinds[1].split(" | ")),
        message[:200],
    )
    return FieldError(place[:200] or "body", f"{message[0].lower()}{message[1:]}.{hint}")
