"""What one machine keeps in `data_dir`: copies of revisions, and how it last saw each plan's own files."""

import hashlib
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import msgspec

from rater.machine.disk import sync
from rater.tariff.freshness import fingerprint
from rater.tariff.revision import Copy, Revision

T = TypeVar("T")

_KEEP_SECONDS = 86_400  # a command that began before a publication may still need the old copy


class Seen(msgspec.Struct, kw_only=True):
    source: str
    digest: str  # of the files when they could last be used
    was_published: bool = False
    fingerprints: dict[str, str] = {}
    problem: str = ""  # why the files with these fingerprints do not compile

    def still_holds(self, source: str) -> bool:
        known = self.fingerprints
        return (
            source == self.source and bool(known) and all(fingerprint(path) == known[path] for path in known)
        )


class InForce(msgspec.Struct, frozen=True):
    key: str
    digest: str


class LocalFiles:
    def __init__(self, data_dir: Path) -> None:
        self._folder = data_dir / "published"

    def copy_of(self, key: str) -> Path:
        return self._folder / "copies" / key

    @contextmanager
    def draft(self) -> Iterator[Path]:
        """A folder to fill, and then to `keep`."""
        import tempfile  # slow to import, and a quote only reads

        self.copy_of("").mkdir(mode=0o700, parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(dir=self.copy_of(""), prefix="draft-"))
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def keep(self, draft: Path, revision: Revision) -> Copy:
        for path in draft.rglob("*"):
            sync(path)
        folder = self.copy_of(revision.key)
        with suppress(OSError):  # another process has just made it
            draft.rename(folder)
        return Copy(folder)

    def seen(self, plan: str) -> Seen | None:
        return self._read(_seen_name(plan), Seen)

    def note(self, plan: str, seen: Seen) -> None:
        self._write(_seen_name(plan), seen)

    def in_force(self) -> dict[str, InForce]:
        """As last read from the store, for when that is not at hand."""
        return self._read("in-force.json", dict[str, InForce]) or {}

    def in_force_by_file(self) -> dict[str, InForce]:
        """Also by where each plan's file was last seen."""
        by_name = self.in_force()
        return {seen.source: each for plan, each in by_name.items() if (seen := self.seen(plan))} | by_name

    def note_in_force(self, now: dict[str, InForce]) -> None:
        before = self.in_force()
        if now == before:
            return
        self._write("in-force.json", now)
        for each in before.values():
            with suppress(OSError):
                os.utime(self.copy_of(each.key))
        needed = {each.key for each in now.values()}
        for folder in self.copy_of("").glob("*"):
            with suppress(OSError):
                if folder.name not in needed and folder.stat().st_mtime < time.time() - _KEEP_SECONDS:
                    shutil.rmtree(folder.rename(folder.with_suffix(".old")))

    def _read(self, name: str, shape: type[T]) -> T | None:
        try:
            return msgspec.json.decode((self._folder / name).read_bytes(), type=shape)
        except (OSError, msgspec.DecodeError):
            return None

    def _write(self, name: str, value: object) -> None:
        """Several commands may write it at once."""
        import tempfile

        self._folder.mkdir(mode=0o700, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=self._folder, suffix=".new", delete=False) as file:
            file.write(msgspec.json.encode(value))
        os.replace(file.name, self._folder / name)


def _seen_name(plan: str) -> str:
    return f"seen-{hashlib.sha256(os.fsencode(plan)).hexdigest()[:24]}.json"
