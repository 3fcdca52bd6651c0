"""Making the daily files follow the archive, once that has stripped or removed CDRs.

A file is rewritten beside itself and then takes its place, so it is whole at any moment. A note of what each
file holds spares reading those that have nothing to lose.
"""

import csv
import fcntl
import json
import os
import re
import shutil
from collections.abc import Iterator, Set
from itertools import islice
from pathlib import Path
from typing import TextIO, cast

import msgspec

from rater.errors import RaterError, StoreDownError
from rater.machine.disk import sync, write_whole
from rater.readers.sheets.writing import csv_line, unguarded
from rater.records.archive import Archive
from rater.records.files import DailyFiles
from rater.records.forgetting import BATCH_ROWS
from rater.records.stripping import AGED, ERASED, strip_row
from rater.units.times import parse_time

_DAILY_FILE = re.compile(r"\d{4}-\d\d-\d\d(-corrections)?(\.\d+)?\.(csv|jsonl)")
_NEVER_US = 2**62
_Row = dict[str, object]


class _Seen(msgspec.Struct):
    stamp: tuple[int, int]  # its size, and when it was written
    removed_cdrs: int  # how many the archive had removed by then
    erased: int  # how many accounts were erased by then
    oldest_us: int = _NEVER_US
    oldest_number_us: int = _NEVER_US


class OldFiles:
    def __init__(
        self, archive: Archive, folder: Path, file_format: str, strip_before_us: int, erased: set[str]
    ) -> None:
        self.problems: list[str] = []
        self._archive, self._folder = archive, folder
        self._growing = DailyFiles(archive, folder, file_format)
        self._strip_before_us, self._erased = strip_before_us, erased
        self._going: Set[str] = frozenset()
        self._removed_cdrs = archive.forgetting.removed_cdrs()
        self._removed_us = archive.forgetting.horizons().removed_us

    def follow(self, dry_run: bool, going: Set[str] = frozenset()) -> Iterator[bool]:
        """Gives for each file whether it changes. `going` are the CDRs that a dry run would have removed."""
        self._going = going
        current = self._folder / "current"
        if not self._folder.is_dir():
            return
        if dry_run:
            yield from (self._try(path, None)[0] for path in (*_files(self._folder), *_files(current)))
            return
        current.mkdir(exist_ok=True)
        with (current / ".retention-lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            self._growing.finish_early(lambda path: self._try(path, None)[0])
            note, paths = current / ".retention", _files(self._folder)
            try:
                seen = msgspec.json.decode(note.read_bytes(), type=dict[str, _Seen])
            except (FileNotFoundError, msgspec.DecodeError):
                seen = {}
            seen = {path.name: seen[path.name] for path in paths if path.name in seen}
            try:
                for path in paths:
                    if self._may_change(path, seen.get(path.name)):
                        changed, found = self._try(path, current / ".rewritten")
                        seen |= {path.name: found} if found else {}
                        yield changed
            finally:
                write_whole(note, msgspec.json.encode(seen))

    def _may_change(self, path: Path, seen: _Seen | None) -> bool:
        return (
            seen is None
            or (seen.stamp, seen.erased) != (_stamp(path), len(self._erased))
            or seen.oldest_number_us < self._strip_before_us
            or (seen.oldest_us <= self._removed_us and seen.removed_cdrs != self._removed_cdrs)
        )

    def _try(self, path: Path, draft: Path | None) -> tuple[bool, _Seen | None]:
        """With no `draft`, it only looks."""
        seen = _Seen((0, 0), self._removed_cdrs, len(self._erased))
        try:
            with _open(path, "r") as source, _open(draft or Path(os.devnull), "w") as target:
                changed = self._copy(source, target, path.suffix == ".csv", seen)
            if draft and changed and path.exists():
                if seen.oldest_us == _NEVER_US:
                    path.unlink()
                else:
                    shutil.copymode(path, draft)
                    sync(draft)
                    draft.replace(path)
                sync(self._folder)
        except FileNotFoundError:
            return False, None  # the user has taken it away
        except (csv.Error, ValueError, KeyError, TypeError, RaterError) as error:
            if isinstance(error, StoreDownError):
                raise
            self.problems.append(f"{path} is left as it is, as it is not as rater wrote it ({error!r:.100}).")
            return False, None
        finally:
            if draft:
                draft.unlink(missing_ok=True)
        seen.stamp = _stamp(path)
        return changed, seen

    def _copy(self, source: TextIO, target: TextIO, is_csv: bool, seen: _Seen) -> bool:
        rows: Iterator[_Row]
        if is_csv:
            lines = csv.reader(source)
            header = next(lines, [])
            target.write(csv_line(header))
            rows = (dict(zip(header, map(unguarded, cells), strict=True)) for cells in lines)
        else:
            rows = map(json.loads, source)
        changed = False
        while some := [(parse_time(str(row["answer"]), "answer"), row) for row in islice(rows, BATCH_ROWS)]:
            old = {str(row["id"]) for answer_us, row in some if answer_us <= self._removed_us}
            gone = old - self._archive.existing(old) if old else old
            # A re-rate may since have found the account of an unrated one.
            unrated = [str(row["id"]) for _, row in some if self._erased and not row["amount"]]
            latest = self._archive.get_many(unrated) if unrated else {}
            for answer_us, row in some:
                if row["id"] in gone or row["id"] in self._going:
                    changed = True
                    continue
                new, found = row, latest.get(str(row["id"]))
                if row["account"] in self._erased or (found and found.account in self._erased):
                    new = strip_row(row, ERASED)
                elif answer_us < self._strip_before_us:
                    new = strip_row(row, AGED)
                else:
                    seen.oldest_number_us = min(seen.oldest_number_us, answer_us)
                seen.oldest_us, changed = min(seen.oldest_us, answer_us), changed or new != row
                target.write(
                    csv_line([*map(str, new.values())])
                    if is_csv
                    else f"{msgspec.json.encode(new).decode()}\n"
                )
        return changed


def _files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("*") if _DAILY_FILE.fullmatch(path.name))


def _open(path: Path, mode: str) -> TextIO:
    return cast(TextIO, path.open(mode, encoding="utf-8", newline=""))


def _stamp(path: Path) -> tuple[int, int]:
    try:
        status = path.stat()
    except FileNotFoundError:
        return 0, 0
    return status.st_size, status.st_mtime_ns
