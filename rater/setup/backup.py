"""Backing up the store and the archive as they stood at one moment, while calls go on.

With servers of the user's own, that is a snapshot of the archive, which has a copy of the store. The
embedded store is saved too. Copied one after the other, the two would disagree: either the archive has
calls that the balances lack, or it lacks calls that the store has already dropped. So we hold the archive's
write lock for the instant in which the store forks its snapshot, and begin our read of the archive under
it. The store then holds all that the archive does not. Calls never write to the archive, and do not wait.
"""

import asyncio
import fcntl
import os
import sqlite3
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rater.errors import RaterError, StoreDownError
from rater.ledger.account import Account, plans_of
from rater.ledger.store import Store
from rater.machine.disk import sync
from rater.machine.shipped import TARIFFS
from rater.records.archive import ARCHIVE_FILE, Archive
from rater.records.settings import RecordsSettings
from rater.runtime.runtime import Runtime
from rater.runtime.settings import Settings
from rater.setup.backup_file import (
    ARCHIVE_ALONE,
    STORE_MEMBER,
    TOKEN_MEMBERS,
    WITH_STORE,
    check_room,
    writing_backup,
)
from rater.tariff.sources import load_sources
from rater.units.times import format_time, now_us, to_datetime

_LOCK_SECONDS = 60
_SNAPSHOT_SECONDS = 1800


@dataclass
class BackupMade:
    path: Path
    accounts: int
    tariff_files: int
    warnings: list[str]


def is_embedded(settings: Settings) -> bool:
    return not (settings.store.url or settings.records.archive_url)


async def back_up(settings: Settings, target: Path) -> BackupMade:
    """`target` is a new file, or a folder to make one in."""
    data_dir = settings.data_dir
    if not (settings.store.url or (data_dir / "store").is_dir()):
        raise RaterError(f"there is nothing to back up in {data_dir}. Are these the right settings?")
    if target.is_dir():
        target /= f"rater-{to_datetime(now_us()):%Y%m%dT%H%M%SZ}.backup"
    _refuse_existing(target)
    if not os.access(target.parent, os.W_OK | os.X_OK):
        raise RaterError(
            f"the folder {target.parent.absolute()} is missing, or this user cannot write in it."
        )

    async with Runtime.open(settings) as runtime:
        await runtime.exporter.drain()
        # The archive is copied before it is compressed.
        store_bytes = (await _info(runtime.store, "memory"))["used_memory"] if is_embedded(settings) else 0
        check_room(data_dir, store_bytes)
        check_room(target.parent, 2 * await asyncio.to_thread(runtime.archive.size_bytes) + store_bytes)
        with _alone(data_dir), tempfile.TemporaryDirectory(dir=target.parent, prefix=".rater-") as scratch:
            draft = Path(scratch) / "backup"
            made = await _write(runtime, draft)
            _refuse_existing(target)
            made.path = draft.rename(target)
    sync(target.parent)
    return made


async def _write(runtime: Runtime, draft: Path) -> BackupMade:
    data_dir = runtime.settings.data_dir
    snapshot, archive = data_dir / "store" / "dump.rdb", draft.with_name(ARCHIVE_FILE)
    embedded = is_embedded(runtime.settings)
    with writing_backup(draft, format_time(now_us()), WITH_STORE if embedded else ARCHIVE_ALONE) as writer:
        # First, as a file that goes later has been settled by then, and one that stays does no harm.
        for file in sorted((data_dir / "spool").glob("*.calls")):
            with suppress(FileNotFoundError):
                writer.add(f"spool/{file.name}", file)
        if embedded:
            try:
                await _snapshot_both(runtime.store, snapshot, data_dir / ARCHIVE_FILE, archive)
                writer.add(STORE_MEMBER, snapshot)
            finally:
                snapshot.unlink(missing_ok=True)
        else:
            await runtime.exporter.archive_streams()  # with the calls whose files have just gone
            with closing(Archive(RecordsSettings(), archive.parent)) as copy:
                await asyncio.to_thread(runtime.archive.copy_to, copy)
        writer.add(ARCHIVE_FILE, archive)
        for name in TOKEN_MEMBERS:
            with suppress(FileNotFoundError):
                writer.add(name, data_dir / name)
        await runtime.directory.sync()
        files, warnings = _tariff_files(runtime.directory.accounts.values())
        for number, file in enumerate(files):
            writer.add(f"tariffs/{number}", file, str(file))
    return BackupMade(draft, len(runtime.directory.accounts), len(files), warnings)


async def _snapshot_both(store: Store, snapshot: Path, archive: Path, archive_copy: Path) -> None:
    def connect(path: Path) -> closing[sqlite3.Connection]:
        return closing(sqlite3.connect(path, _LOCK_SECONDS, isolation_level=None))

    try:
        with connect(archive) as gate, connect(archive) as reader, connect(archive_copy) as copy:
            while True:
                await _wait_for_child(store)
                snapshot.unlink(missing_ok=True)
                gate.execute("BEGIN IMMEDIATE")
                reader.execute("BEGIN")
                reader.execute("SELECT count(*) FROM rater_meta").fetchall()
                forked = await _fork(store)
                gate.execute("ROLLBACK")
                if forked:
                    break
                reader.execute("ROLLBACK")
            reader.backup(copy)
    except sqlite3.Error as error:
        raise RaterError(f"the archive {archive} cannot be copied: {error}.") from None
    await _wait_for_child(store)
    # The server gives the file this name only once it is whole.
    if not snapshot.exists():
        raise RaterError(f"the store could not write its snapshot. See {snapshot.with_name('server.log')}.")


async def _fork(store: Store) -> bool:
    try:
        await store.run([("BGSAVE",)])
    except StoreDownError as error:
        if "child process is active" in str(error):
            return False  # it has just begun to rewrite its log
        raise
    return True


async def _wait_for_child(store: Store) -> None:
    deadline = time.monotonic() + _SNAPSHOT_SECONDS
    while True:
        info = await _info(store, "persistence")
        if not (info["rdb_bgsave_in_progress"] or info["aof_rewrite_in_progress"]):
            return
        if time.monotonic() > deadline:
            raise RaterError(f"the store is still writing a snapshot after {_SNAPSHOT_SECONDS} s. Try later.")
        await asyncio.sleep(0.02)


async def _info(store: Store, section: str) -> dict[str, Any]:
    with store.reachable():
        return dict(await store.redis.info(section))


def _tariff_files(accounts: Iterable[Account]) -> tuple[list[Path], list[str]]:
    """The operator's own files behind every plan that an account has or had, and what could not be read."""
    plans = sorted(plans_of(accounts))
    files: set[Path] = set()
    warnings = []
    for plan in plans:
        try:
            sources = load_sources(plan)
        except RaterError as error:
            warnings.append(f"Files that a plan refers to may be missing from the backup: {error}")
            files |= {Path(plan)} if os.path.isfile(plan) else set()
            continue
        files |= {Path(os.path.abspath(path)) for path in sources.paths()}
        terms = sources.settings
        named = {terms.contract.before_start_plan, terms.fair_use.back_bill_plan if terms.fair_use else ""}
        plans += sorted(named - {"", *plans})
    own = sorted(file for file in files if not file.is_relative_to(TARIFFS))
    readable = [file for file in own if file.is_file() and os.access(file, os.R_OK)]
    warnings += [f"{file} cannot be read, and is not in the backup." for file in own if file not in readable]
    return readable, warnings


def _refuse_existing(target: Path) -> None:
    if os.path.lexists(target):
        raise RaterError(f"{target} exists, and is never overwritten. Give a new name, or a folder.")


@contextmanager
def _alone(data_dir: Path) -> Iterator[None]:
    with (data_dir / "backup.lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise RaterError("another backup is running. Try again when it has ended.") from None
        yield
