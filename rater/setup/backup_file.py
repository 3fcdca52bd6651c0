"""The backup file: a ZIP whose manifest gives its format, and each member's size and SHA-256."""

import errno
import hashlib
import re
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import msgspec

from rater.errors import RaterError
from rater.machine.disk import sync
from rater.records.archive import ARCHIVE_FILE
from rater.web.tokens import FIRST_FILE, TOKENS_FILE

# Format 2 has no snapshot of the store, which is rebuilt from the archive's copy of it.
WITH_STORE, ARCHIVE_ALONE = 1, 2
STORE_MEMBER = "store.rdb"
TOKEN_MEMBERS = (TOKENS_FILE, FIRST_FILE)
_MANIFEST = "manifest.json"
_MOST_MANIFEST_BYTES = 64 * 2**20
_CHUNK_BYTES = 2**20
_SPARE_BYTES = 64 * 2**20
# Only such names are ever unpacked, so no member can land outside the folder that it is unpacked in.
_IN_FOLDERS = re.compile(r"spool/[0-9-]{1,60}\.calls|tariffs/[0-9]{1,9}")


class Member(msgspec.Struct, omit_defaults=True):
    name: str
    size_bytes: int
    sha256: str
    path: str = ""  # where a tariff file was


class _Versioned(msgspec.Struct):
    format: int


class Manifest(_Versioned):
    created: str
    members: list[Member] = []


def check_room(folder: Path, size_bytes: int) -> None:
    """A full disk would stop the store too, if it is on the same one."""
    free_bytes = shutil.disk_usage(folder).free
    if free_bytes < size_bytes + _SPARE_BYTES:
        raise RaterError(
            f"{folder} has {free_bytes >> 20:,} MB free, and this needs up to "
            f"{size_bytes + _SPARE_BYTES >> 20:,} MB. Make room, or use another disk."
        )


class BackupWriter:
    def __init__(self, bundle: zipfile.ZipFile, manifest: Manifest) -> None:
        self.manifest = manifest
        self._bundle = bundle

    def add(self, name: str, source: Path, path: str = "") -> None:
        with source.open("rb") as reading, self._bundle.open(name, "w", force_zip64=True) as writing:
            self.manifest.members.append(Member(name, *_copy(reading, writing), path))


@contextmanager
def writing_backup(path: Path, created: str, file_format: int) -> Iterator[BackupWriter]:
    path.touch(0o600)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as bundle:
        writer = BackupWriter(bundle, Manifest(file_format, created))
        yield writer
        bundle.writestr(_MANIFEST, msgspec.json.format(msgspec.json.encode(writer.manifest)))
    sync(path)


def read_backup(path: Path, folder: Path | None = None) -> Manifest:
    """Check every member and, given an empty folder, unpack them into it."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as bundle:
                manifest = _manifest(bundle, path)
                if folder:
                    check_room(folder, sum(member.size_bytes for member in manifest.members))
                for member in manifest.members:
                    _unpack(bundle, member, folder)
                return manifest
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, RuntimeError) as error:
            cause = str(error.args[0]) if error.args else "it ends too soon"
            raise RaterError(f"{path} is damaged, or is no backup of rater ({cause[:200]}).") from None
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            raise RaterError(f"{path} is damaged: it points outside itself.") from None


def _manifest(bundle: zipfile.ZipFile, path: Path) -> Manifest:
    with bundle.open(_MANIFEST) as reading:
        text = reading.read(_MOST_MANIFEST_BYTES)
    try:
        if (found := msgspec.json.decode(text, type=_Versioned).format) not in (WITH_STORE, ARCHIVE_ALONE):
            raise RaterError(
                f"{path} has format {found}, and this rater reads up to {ARCHIVE_ALONE}. Upgrade it."
            )
        manifest = msgspec.json.decode(text, type=Manifest)
    except msgspec.DecodeError as error:
        raise ValueError(f"its manifest cannot be read: {error}") from None
    names = [member.name for member in manifest.members]
    lacks_store = (STORE_MEMBER in names) != (manifest.format == WITH_STORE)
    if len(set(names)) < len(names) or lacks_store or ARCHIVE_FILE not in names:
        raise ValueError("its manifest lacks a member, or has one twice")
    for member in manifest.members:
        known = member.name in (STORE_MEMBER, ARCHIVE_FILE, *TOKEN_MEMBERS) or _IN_FOLDERS.fullmatch(
            member.name
        )
        if not known or member.name.startswith("tariffs/") != _is_plain_path(member.path):
            raise ValueError(f"{member.name[:80]!r} does not belong in it")
        # zipfile reads no further than this size.
        if bundle.getinfo(member.name).file_size != member.size_bytes:
            raise ValueError(f"{member.name} has another size than its manifest says")
    return manifest


def _is_plain_path(path: str) -> bool:
    return (
        path.isprintable()
        and all(part not in ("", ".", "..") for part in path.split("/")[1:])
        and (path.startswith("/"))
    )


def _unpack(bundle: zipfile.ZipFile, member: Member, folder: Path | None) -> None:
    with bundle.open(member.name) as reading:
        if folder is None:
            found = _copy(reading, None)
        else:
            target = folder / member.name
            target.parent.mkdir(mode=0o700, exist_ok=True)
            target.touch(0o600, exist_ok=False)
            with target.open("wb") as writing:
                found = _copy(reading, writing)
            sync(target)
    if found != (member.size_bytes, member.sha256):
        raise ValueError(f"the checksum of {member.name} is wrong")


def _copy(reading: IO[bytes], writing: IO[bytes] | None) -> tuple[int, str]:
    size_bytes, digest = 0, hashlib.sha256()
    while chunk := reading.read(_CHUNK_BYTES):
        size_bytes += len(chunk)
        digest.update(chunk)
        if writing:
            writing.write(chunk)
    return size_bytes, digest.hexdigest()
