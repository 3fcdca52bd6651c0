"""The daemon as a process: its event loop and its signals."""

import asyncio
import signal

import uvloop

from rater.daemon.collector import keep_collections_short
from rater.daemon.daemon import Daemon
from rater.daemon.logs import set_up_logging
from rater.runtime.runtime import Runtime
from rater.runtime.settings import Settings


def run_service(settings: Settings) -> None:
    set_up_logging(settings.log)
    # A reload that comes while we start has nothing to do, and must not end us.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    uvloop.run(_serve(settings))


async def _serve(settings: Settings) -> None:
    loop = asyncio.get_running_loop()
    stopping = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stopping.set)
    async with Runtime.open(settings) as runtime:
        daemon = Daemon(runtime, stopping)
        loop.add_signal_handler(signal.SIGHUP, daemon.reload_tariffs)
        async with daemon.running():
            collecting = asyncio.create_task(keep_collections_short())
            await stopping.wait()
            collecting.cancel()
    if daemon.failure:
        raise daemon.failure
