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


def _text(cdrs: list[Cdr], file_format: str, header: bool) -> bytes:
    text = io.StringIO(newline="")
    write_cdrs(text, cdrs, file_format, header)
    return text.getvalue().encode()


class Rows:
    """CDRs that follow each other in the archive, as the text of the daily files."""

    def __init__(self, file_format: str) -> None:
        self.after_seq: int | None = None
        self.last_seq = 0
        self.texts: dict[str, list[bytes]] = {"": [], "-corrections": []}  # by the end of the file's name
        self._format = file_format

    def add(self, after_seq: int, arrivals: list[tuple[int, Cdr]]) -> None:
        if self.after_seq is None:
            self.after_seq = after_seq
        self.last_seq = arrivals[-1][0] if arrivals else after_seq
        for kind, texts in self.texts.items():
            if cdrs := [cdr for _, cdr in arrivals if bool(cdr.revision) == bool(kind)]:
                texts.append(_text(cdrs, self._format, header=False))


class DailyFiles:
    def __init__(self, archive: Archive, folder: Path, file_format: str) -> None:
        self._archive = archive
        self._folder = folder
        self._current = folder / "current"
        self._position_path = self._current / ".position"
        self._format = file_format

    def new_rows(self) -> Rows:
        return Rows(self._format)

    def step(self, at_hand: Rows | None = None) -> bool:
        """Write the next few thousand CDRs. Returns whether there may be more.

        CDRs that were archived a moment ago can be given, and are then not read back.
        """
        self._current.mkdir(parents=True, exist_ok=True)
        with (self._current / ".lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            position = self._recover()
            if at_hand and at_hand.after_seq == position.seq and not position.restored_day:
                rows = at_hand
            else:
                rows = self._read_back(position)
            if rows.last_seq > position.seq:
                for kind, texts in rows.texts.items():
                    self._append(position, kind, texts)
                position.seq = rows.last_seq
                self._save(position)
            if self._archive.filed_seq() < position.seq:
                self._archive.mark_filed(position.seq)
        return self._archive.last_seq() > position.seq

    def finish_early(self, wanted: Callable[[Path], bool]) -> None:
        """Move these growing files up, where they can be rewritten. The day goes on in another."""
        with (self._current / ".lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            for name in self._recover().sizes:
                if wanted(self._current / name):
                    self._finish(self._current / name)

    def _read_back(self, position: _Position) -> Rows:
        rows = self.new_rows()
        if arrivals := self._archive.arrivals(position.seq, _STEP_ROWS):
            new = set(map(id, self._not_filed(position, [cdr for _, cdr in arrivals])))
            rows.add(position.seq, [each for each in arrivals if id(each[1]) in new])
            rows.last_seq = arrivals[-1][0]
        return rows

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
            return file.readline() == _text([], self._format, header=True)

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

    def _finish(self, path: Path) -> None:
        names = (path.name if n == 1 else f"{path.stem}.{n}{path.suffix}" for n in count(1))
        path.rename(next(target for name in names if not (target := self._folder / name).exists()))
        sync(self._folder)

    def _append(self, position: _Position, kind: str, texts: list[bytes]) -> None:
        if not texts:
            return
        name = f"{position.day}{kind}.{self._format}"
        with (self._current / name).open("ab") as file:
            file.write(b"".join([_text([], self._format, header=not file.tell()), *texts]))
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
