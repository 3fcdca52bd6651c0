"""Files that come in and go out through the API, a chunk at a time."""

import asyncio
import os
import re
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import IO, TypeVar

import msgspec
from aiohttp import web
from aiohttp.http import HttpProcessingError

from rater.errors import FieldError, RaterError
from rater.web.replies import RefusedError

Report = TypeVar("Report", bound=msgspec.Struct)

MAX_UPLOAD_BYTES = 32 * 2**20
_UPLOAD_SECONDS = 300
_CHUNK_BYTES = 256 * 1024


async def send_file(request: web.Request, reply: web.StreamResponse, file: IO[bytes]) -> None:
    reply.content_length = os.fstat(file.fileno()).st_size
    with suppress(ConnectionError):
        await reply.prepare(request)
        while request.method != "HEAD" and (chunk := file.read(_CHUNK_BYTES)):
            await reply.write(chunk)
            await asyncio.sleep(0)


@asynccontextmanager
async def received(request: web.Request, name: str) -> AsyncIterator[Path]:
    """The body as a file. Its folder stands alone in a scratch folder, and all of that is removed after."""
    with tempfile.TemporaryDirectory(prefix="rater-upload-") as scratch:
        # Messages call the file by its name, so as much of that is kept as is safe.
        path = Path(scratch, "upload", re.sub(r"[^\w.-]", "_", name[-50:]).strip(".-") or "upload")
        path.parent.mkdir()
        with path.open("wb") as file:
            await _copy_body(request, file)
        try:
            yield path
        except RaterError as error:
            error.args = (str(error).replace(f"{path.parent}/", ""),)
            raise


def naming_plainly(path: Path, report: Report) -> Report:
    """Its messages then call the upload by its name, and not by the scratch folder."""
    for name, value in msgspec.structs.asdict(report).items():
        if isinstance(value, list) and value and isinstance(value[0], str):
            setattr(report, name, [text.replace(f"{path.parent}/", "") for text in value])
    return report


async def _copy_body(request: web.Request, file: IO[bytes]) -> None:
    try:
        async with asyncio.timeout(_UPLOAD_SECONDS):
            async for chunk in request.content.iter_chunked(_CHUNK_BYTES):
                if file.tell() + len(chunk) > MAX_UPLOAD_BYTES:
                    message = f"body: it is over the limit of {MAX_UPLOAD_BYTES // 2**20} MiB."
                    raise RefusedError("too-large", message, "body")
                file.write(chunk)
    except TimeoutError:
        raise RefusedError("too-slow", f"body: it did not come within {_UPLOAD_SECONDS} s.", "body") from None
    except (web.RequestPayloadError, HttpProcessingError, ConnectionError):
        raise FieldError("body", "it is cut short, or not encoded as its headers say.") from None
    if not file.tell():
        raise FieldError("body", "the file is empty.")
