"""Files that go out through the API, a chunk at a time."""

import asyncio
import os
from contextlib import suppress
from typing import IO

from aiohttp import web

_CHUNK_BYTES = 256 * 1024


async def send_file(request: web.Request, reply: web.StreamResponse, file: IO[bytes]) -> None:
    reply.content_length = os.fstat(file.fileno()).st_size
    with suppress(ConnectionError):
        await reply.prepare(request)
        while request.method != "HEAD" and (chunk := file.read(_CHUNK_BYTES)):
            await reply.write(chunk)
            await asyncio.sleep(0)
