"""The exporter in a process of its own, so that writing files and the archive takes no time from calls.

It reads the settings from standard input, and ends when that closes, which also the daemon's death does.
"""

import asyncio
import gc
import logging
import pickle
import signal
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from rater.daemon.logs import set_up_logging
from rater.daemon.tasks import cancel_all
from rater.errors import RaterError
from rater.ledger.store import Store
from rater.machine.priority import give_way
from rater.records.archive import Archive
from rater.records.exporter import Exporter
from rater.runtime.settings import Settings

log = logging.getLogger("rater.daemon.export_process")

_LAST_EXPORT_SECONDS = 20
# Where calls fill every core, this still leaves it a quarter of one, which is enough to keep up with them.
_NICENESS = 5
_OBJECTS_PER_COLLECTION = 100_000  # a batch makes many, and no cycles


@asynccontextmanager
async def exporting(settings: Settings) -> AsyncIterator[None]:
    """Keep the process running. On leaving, it exports what is left."""
    child = await _start(settings)

    async def restart() -> None:
        nonlocal child
        while True:
            log.error("the exporter ended; starting it again", extra={"status": await child.wait()})
            await asyncio.sleep(2)
            try:
                child = await _start(settings)
            except OSError as error:
                log.error("the exporter cannot be started", extra={"error": str(error)})

    watcher = asyncio.create_task(restart())
    try:
        yield
    finally:
        await cancel_all([watcher])
        if child.stdin:
            child.stdin.close()
        try:
            await asyncio.wait_for(child.wait(), _LAST_EXPORT_SECONDS + 10)
        except TimeoutError:
            child.kill()


async def _start(settings: Settings) -> asyncio.subprocess.Process:
    child = await asyncio.create_subprocess_exec(
        sys.executable, "-P", "-m", __name__, stdin=asyncio.subprocess.PIPE, start_new_session=True
    )
    if child.stdin:
        child.stdin.write(pickle.dumps(settings))
    return child


async def _export(settings: Settings) -> None:
    store = await Store.open(settings.store, settings.data_dir)
    archive = Archive(settings.records, settings.data_dir)
    exporter = Exporter(store.redis, archive, settings.records, settings.data_dir)
    running = asyncio.create_task(exporter.run())
    try:
        await asyncio.to_thread(sys.stdin.buffer.read)
        await cancel_all([running])
        with suppress(TimeoutError):
            await asyncio.wait_for(exporter.drain(), _LAST_EXPORT_SECONDS)
    finally:
        archive.close()
        await store.close()


def _main() -> None:
    import uvloop

    give_way(_NICENESS)
    gc.freeze()
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    # A service manager may signal the whole group; the daemon tells us when its last call is settled.
    for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGINT):
        signal.signal(number, signal.SIG_IGN)
    with suppress(EOFError):
        settings = pickle.load(sys.stdin.buffer)
        set_up_logging(settings.log)
        try:
            uvloop.run(_export(settings))
        except RaterError as error:
            log.error("records cannot be exported", extra={"error": str(error)})


if __name__ == "__main__":
    _main()
