"""Putting an import's files in place: all of them, or none."""

import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def one_at_a_time(out: Path) -> Iterator[None]:
    """Of two updates at once, the second would undo the first."""
    folder = os.open(out.parent, os.O_RDONLY)
    try:
        with suppress(OSError):  # not every file system can lock a folder
            fcntl.flock(folder, fcntl.LOCK_EX)
        yield
    finally:
        os.close(folder)


@contextmanager
def installed(files: Mapping[Path, Iterable[str] | None]) -> Iterator[None]:
    """Puts whole files in place, or removes them for None. A failure brings the old ones back."""
    with tempfile.TemporaryDirectory(prefix=".rater-import-", dir=next(iter(files)).parent) as folder:
        # Each file, its draft and its backup. A file is replaced in one step, so it is never missing.
        steps = [
            (path.resolve(), Path(folder, f"new-{at}"), Path(folder, f"old-{at}"))
            for at, path in enumerate(files)
        ]
        for (path, draft, backup), lines in zip(steps, files.values(), strict=True):
            if path.exists():
                shutil.copy2(path, backup)
            if lines is not None:
                with draft.open("w", encoding="utf-8", newline="") as file:
                    file.writelines(lines)
                    file.flush()
                    os.fsync(file.fileno())
                if path.exists():
                    shutil.copymode(path, draft)
        try:
            for path, draft, _ in steps:
                _replace(path, draft)
            yield
        except BaseException:
            for path, _, backup in steps:
                _replace(path, backup)
            raise


def _replace(path: Path, source: Path) -> None:
    if source.exists():
        shutil.move(source, path)
    else:
        path.unlink(missing_ok=True)
