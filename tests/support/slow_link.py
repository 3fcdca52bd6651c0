"""A TCP relay that holds back all that a server sends."""

import asyncio
from contextlib import asynccontextmanager, suppress


async def _copy(reader, writer, seconds):
    loop = asyncio.get_running_loop()
    with suppress(OSError):
        while data := await reader.read(65536):
            loop.call_later(seconds, lambda data=data: writer.is_closing() or writer.write(data))
    writer.close()


@asynccontextmanager
async def slow_link(port, seconds):
    """The port of a relay to `port`."""
    relays = []

    async def relay(from_client, to_client):
        relays.append(asyncio.current_task())
        from_server, to_server = await asyncio.open_connection("127.0.0.1", port)
        await asyncio.gather(_copy(from_client, to_server, 0), _copy(from_server, to_client, seconds))

    async with await asyncio.start_server(relay, "127.0.0.1", 0) as server:
        yield server.sockets[0].getsockname()[1]
        await asyncio.gather(*relays)
