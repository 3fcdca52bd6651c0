"""Copying CDRs from the archive to daily files, each once.

Today's files grow in `current/`. Beside them a position says which CDR was written last, and how long each
file then was. It is replaced atomically after each append, so whatever lies beyond those lengths is the
remains of a crash, and is cut off and written again. When the day is over its files move up into the folder
itself, and only retention touches them again: the user may take them away.
"""

import fcntl
import io
import os
import re
from collections.abc import Callable
from itertools import count
from pathlib import Path

import msgspec

from rater.errors import RaterError
from rater.machine.disk import sync, write_whole
from rater.rating.cdr import Cdr
from rater.records.archive import Archive
from rater.records.formats import write_cdrs
from rater.records.refiling import not_in
from rater.units.times import now_us, to_datetime

POSITION_FORMAT = 1
_STEP_ROWS = 5000
_DAILY_FILE = re.compile(r"\d{4}-\d\d-\d\d(-corrections)?\.(csv|jsonl)")


class _Position(msgspec.Struct):
    format: int
    seq: int
    day: str = ""  # never goes back, though the clock may
    sizes: dict[str, int] = {}
    restored_day: str = ""  # of the backup that was last restored
    restored_us: int = 0  # calls from before then may be in the files of that day and later


class DailyFiles:
    def __init__(self, archive: Archive, folder: Path, file_format: str) -> None:
        self._archive = archive
        self._folder = folder
        self._current = folder / "current"
        self._position_path = self._current / ".position"
        self._format = file_format

    def step(self) -> bool:
        """Write the next few thousand CDRs. Returns whether there may be more."""
        self._current.mkdir(parents=True, exist_ok=True)
        with (self._current / ".lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            position = self._recover()
            arrivals = self._archive.arrivals(position.seq, _STEP_ROWS)
            if arrivals:
                cdrs = self._not_filed(position, [cdr for _, cdr in arrivals])
                self._append(position, "", [cdr for cdr in cdrs if not cdr.revision])
                self._append(position, "-corrections", [cdr for cdr in cdrs if cdr.revision])
                position.seq = arrivals[-1][0]
                self._save(position)
            if self._archive.filed_seq() < position.seq:
                self._archive.mark_filed(position.seq)
        return len(arrivals) == _STEP_ROWS

    def finish_early(self, wanted: Callable[[Path], bool]) -> None:
        """Move these growing files up, where they can be rewritten. The day goes on in another."""
        with (self._current / ".lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            for name in self._recover().sizes:
                if wanted(self._current / name):
                    self._finish(self._current / name)

    def _recover(self) -> _Position:
        """Undo any append that was not confirmed, and finish the files of past days."""
        saved = self._load()
        day = max(to_datetime(now_us()).date().isoformat(), saved.day if saved else "")
        # A new folder, or one that was moved away whole, goes on from where the last one stopped.
        position = _Position(POSITION_FORMAT, saved.seq if saved else self._archive.filed_seq(), day)
        if saved:
            position.restored_day, position.restored_us = saved.restored_day, saved.restored_us
        for path in sorted(self._current.iterdir()):
            if not _DAILY_FILE.fullmatch(path.name):
                continue
            size = path.stat().st_size
            if saved and size > saved.sizes.get(path.name, 0):
                size = saved.sizes.get(path.name, 0)
                with path.open("r+b") as file:
                    file.truncate(size)
                    os.fsync(file.fileno())
            if not size:
                path.unlink()
            elif path.name.startswith(day) and self._has_our_columns(path):
                position.sizes[path.name] = size
            else:
                self._finish(path)
        if position != saved:
            self._save(position)
        return position

    def _has_our_columns(self, path: Path) -> bool:
        """After an upgrade that adds columns, the day goes on in a new file."""
        if path.suffix != ".csv" or self._format != "csv":
            return True
        with path.open("rb") as file:
            return file.readline() == self._text([], header=True)

    def _not_filed(self, position: _Position, cdrs: list[Cdr]) -> list[Cdr]:
        if (kept_seq := self._archive.last_seq(position.seq)) != position.seq:
            backup_day = to_datetime(kept_seq).date().isoformat()
            position.restored_day = min(position.restored_day or backup_day, backup_day)
            position.restored_us = 0
        if not position.restored_day:
            return cdrs
        position.restored_us = position.restored_us or now_us()
        older = [cdr for cdr in cdrs if cdr.answer_us < position.restored_us]
        last_day = to_datetime(position.restored_us).date().isoformat()
        paths = (
            path
            for folder in (self._folder, self._current)
            for path in folder.glob(f"*.{self._format}")
            if position.restored_day <= path.name[: len(last_day)] <= last_day
        )
        new = set(map(id, not_in(paths, older) if older else ()))
        return [cdr for cdr in cdrs if cdr.answer_us >= position.restored_us or id(cdr) in new]

    def _text(self, cdrs: list[Cdr], header: bool) -> bytes:
        text = io.StringIO(newline="")
        write_cdrs(text, cdrs, self._format, header)
        return text.getvalue().encode()

    def _finish(self, path: Path) -> None:
        names = (path.name if n == 1 else f"{path.stem}.{n}{path.suffix}" for n in count(1))
        path.rename(next(target for name in names if not (target := self._folder / name).exists()))
        sync(self._folder)

    def _append(self, position: _Position, kind: str, cdrs: list[Cdr]) -> None:
        if not cdrs:
            return
        name = f"{position.day}{kind}.{self._format}"
        with (self._current / name).open("ab") as file:
            file.write(self._text(cdrs, header=not file.tell()))
            file.flush()
            os.fsync(file.fileno())
            if name not in position.sizes:
                sync(self._current)
            position.sizes[name] = file.tell()

    def _load(self) -> _Position | None:
        try:
            position = msgspec.json.decode(self._position_path.read_bytes(), type=_Position)
        except FileNotFoundError:
            return None
        except msgspec.DecodeError:
            raise RaterError(
                f"{self._position_path} is damaged. Delete it to go on from the archive's own note."
            ) from None
        if position.format > POSITION_FORMAT:
            raise RaterError(f"{self._position_path} was written by a newer rater. Upgrade this one.")
        return position

    def _save(self, position: _Position) -> None:
        write_whole(self._position_path, msgspec.json.encode(position))
