"""Putting a backup in place. It is tried aside first, and what was there is moved, never deleted."""

import asyncio
import filecmp
import os
import shutil
import tempfile
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

import msgspec

from rater.charging.recovery import Recovery
from rater.errors import RaterError
from rater.finance.audit import Audit, audit
from rater.ledger.embedded import EmbeddedServer
from rater.ledger.history import leave_change, new_change
from rater.ledger.keys import PARTITIONS, partition_key
from rater.ledger.settings import StoreSettings
from rater.ledger.store import Store
from rater.machine.disk import check_owner, sync
from rater.records.archive import ARCHIVE_FILE, Archive
from rater.records.settings import RecordsSettings
from rater.records.streams import Streams
from rater.runtime.rebuild import rebuild
from rater.runtime.runtime import Runtime
from rater.runtime.settings import Settings
from rater.setup.backup_file import STORE_MEMBER, TOKEN_MEMBERS, Manifest, read_backup
from rater.units.times import now_us, to_datetime

_LOG_FOLDER = "store/appendonlydir"
# In the order of moving out; they move in the other way round. Without the store, nothing looks usable.
_STATE = (_LOG_FOLDER, ARCHIVE_FILE, f"{ARCHIVE_FILE}-wal", f"{ARCHIVE_FILE}-shm", "spool", *TOKEN_MEMBERS)
_TABLE_SUFFIXES = (".toml", ".csv", ".tsv", ".txt", ".gz", ".xlsx", ".xls", ".ods")


@dataclass
class Restored:
    created: str
    audit: Audit = field(default_factory=Audit)
    old_data: Path | None = None
    # Tariff files that need the operator: where each belongs, and where the backup's copy is.
    missing: dict[Path, Path] = field(default_factory=dict)
    differing: dict[Path, Path] = field(default_factory=dict)


async def restore(settings: Settings, backup: Path, tariff_folders: list[Path], replace: bool) -> Restored:
    """Missing tariff files are put back where they were, if that is inside one of `tariff_folders`."""
    data_dir = settings.data_dir
    check_owner(data_dir)
    data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
    with (
        EmbeddedServer(data_dir / "store").stopped(),
        tempfile.TemporaryDirectory(dir=data_dir, prefix=".restore-") as scratch,
    ):
        if not replace and any((data_dir / name).exists() for name in (_LOG_FOLDER, ARCHIVE_FILE)):
            raise RaterError(
                f"{data_dir} holds data already. Give --replace to move that aside, and use the backup's."
            )
        staged = Path(scratch)
        manifest = read_backup(backup, staged)
        await _try_out(settings, staged)
        if settings.store.url:
            await _claim_empty_store(settings)
        restored = Restored(manifest.created)
        _place_tariffs(manifest, staged, data_dir, tariff_folders, restored)
        if settings.records.archive_url:
            await asyncio.to_thread(_fill_postgres, settings, staged)
        if settings.store.url:
            shutil.rmtree(staged / _LOG_FOLDER)
        restored.old_data = _swap(staged, data_dir)
        after = {"made": manifest.created} | (
            {"old_data": restored.old_data.name} if restored.old_data else {}
        )
        name = backup.name.encode(errors="replace").decode()
        leave_change(data_dir, new_change("backup.restore", name, {}, after))

    async with Runtime.open(settings) as runtime:
        if settings.store.url and runtime.ledger.outage:
            await rebuild(runtime)
        await runtime.exporter.drain()
        if not restored.missing:
            # As the daemon would: close the calls that were up at the backup and must be over by now.
            await Recovery(runtime.ledger, runtime.late, {}, {}, lambda *_: None, settings.charging).sweep()
        restored.audit = await audit(runtime)
    return restored


async def _try_out(settings: Settings, staged: Path) -> None:
    """Raises if this release cannot read the store or the archive."""
    if (staged / STORE_MEMBER).exists():
        # The server loads only its append-only log, which may begin with a snapshot.
        log, base = staged / _LOG_FOLDER, "appendonly.aof.1.base.rdb"
        log.parent.mkdir(mode=0o700)
        log.mkdir(mode=0o700)
        (staged / STORE_MEMBER).rename(log / base)
        (log / "appendonly.aof.manifest").write_text(f"file {base} seq 1 type b\n")
    has_store = (staged / _LOG_FOLDER).exists()
    store = StoreSettings(timeout_seconds=settings.store.timeout_seconds)
    records = msgspec.structs.replace(settings.records, archive_url="")
    aside = msgspec.structs.replace(settings, data_dir=staged, store=store, records=records)
    async with Runtime.open(aside) as runtime:
        if not has_store and runtime.ledger.outage:
            await rebuild(runtime)
        await runtime.exporter.archive_streams()


async def _claim_empty_store(settings: Settings) -> None:
    """We cannot move aside what a server holds. One that a command has only looked at loses its identity."""
    store = await Store.open(settings.store, settings.data_dir)
    try:
        if any(side.used for side in await Streams(store.redis).sides("")):
            raise RaterError(
                f"the store at {store.where} holds data, which restore never deletes. "
                "Give [store] url an empty one."
            )
        await store.run([("DEL", partition_key(p, "binding")) for p in range(PARTITIONS)])
    finally:
        await store.close()


def _fill_postgres(settings: Settings, staged: Path) -> None:
    """Raises, changing nothing, if it holds records."""
    with (
        closing(Archive(RecordsSettings(), staged)) as source,
        closing(Archive(settings.records, settings.data_dir)) as target,
    ):
        target.copy_from(source)
    (staged / ARCHIVE_FILE).unlink()


def _place_tariffs(
    manifest: Manifest, staged: Path, data_dir: Path, folders: list[Path], restored: Restored
) -> None:
    aside = None
    for member in manifest.members:
        if not member.path:
            continue
        copy, path = staged / member.name, Path(member.path)
        exists = os.path.lexists(path)
        if os.access(path, os.R_OK) and filecmp.cmp(copy, path, shallow=False):
            continue
        if not exists and _may_write(path, folders) and _put(copy, path):
            continue
        aside = aside or _new_folder(data_dir, "tariffs-from-backup")
        kept = aside / path.relative_to("/")
        kept.parent.mkdir(parents=True, exist_ok=True)
        (restored.differing if exists else restored.missing)[path] = copy.rename(kept)


def _may_write(path: Path, folders: list[Path]) -> bool:
    """A backup names any path it likes, so it is trusted only with tariff files in the operator's folders."""
    real = path.resolve()
    return real.suffix.lower() in _TABLE_SUFFIXES and any(
        real.is_relative_to(folder)
        and not any(part.startswith(".") for part in real.relative_to(folder).parts)
        for folder in map(Path.resolve, folders)
    )


def _put(copy: Path, path: Path) -> bool:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        writing = path.open("xb")
    except OSError:
        return False
    try:
        with writing, copy.open("rb") as reading:
            shutil.copyfileobj(reading, writing)
    except OSError:
        path.unlink()  # half a table would pass for a whole one
        return False
    return True


def _swap(staged: Path, data_dir: Path) -> Path | None:
    old = None
    if present := [name for name in _STATE if os.path.lexists(data_dir / name)]:
        old = _new_folder(data_dir, "before-restore")
        (old / "store").mkdir(mode=0o700)
        for name in present:
            (data_dir / name).rename(old / name)
    for name in reversed(_STATE):
        if (staged / name).exists():
            (staged / name).rename(data_dir / name)
    for folder in filter(Path.exists, (data_dir / _LOG_FOLDER, data_dir / "store", data_dir)):
        sync(folder)
    return old


def _new_folder(data_dir: Path, name: str) -> Path:
    return Path(tempfile.mkdtemp(dir=data_dir, prefix=f"{name}-{to_datetime(now_us()):%Y%m%dT%H%M%SZ}-"))
