"""Runs an exporter that is killed at a chosen step. Arguments: the store's socket, data_dir, archive URL.

For each line "STEP NOW_US" it forks, and answers "killed", or "done" if there were not that many steps.
"""

import asyncio
import itertools
import os
import signal
import sys
from pathlib import Path

from redis.asyncio import Redis

from rater.records import files
from rater.records.archive import Archive
from rater.records.exporter import Exporter
from rater.records.postgres import PostgresConnection
from rater.records.settings import RecordsSettings
from rater.records.sqlite import SqliteConnection
from rater.records.streams import Streams


def arm(fatal_step):
    steps = itertools.count(1)

    def die_before(owner, name):
        original = getattr(owner, name)

        def step(*arguments, **options):
            if next(steps) == fatal_step:
                os.kill(os.getpid(), signal.SIGKILL)
            return original(*arguments, **options)

        setattr(owner, name, step)

    for connection in (SqliteConnection, PostgresConnection):
        die_before(connection, "begin")
        die_before(connection, "insert_new")
    for owner, name in [(Streams, "_call"), (os, "fsync"), (Path, "replace"), (Path, "rename")]:
        die_before(owner, name)


async def drain(socket_path, data_dir, url):
    settings = RecordsSettings(archive_url=url, keep_seconds=0)
    archive = Archive(settings, Path(data_dir))
    await Exporter(Redis(unix_socket_path=socket_path), archive, settings, Path(data_dir)).drain()


if __name__ == "__main__":
    for line in sys.stdin:
        fatal_step, now_us = map(int, line.split())
        if not os.fork():
            files.now_us = lambda now_us=now_us: now_us
            arm(fatal_step)
            asyncio.run(drain(*sys.argv[1:]))
            os._exit(0)
        print({0: "done", -signal.SIGKILL: "killed"}[os.waitstatus_to_exitcode(os.wait()[1])], flush=True)
