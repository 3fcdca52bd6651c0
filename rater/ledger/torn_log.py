"""Mending the embedded store's log after a power cut, which can leave zeros where its last write should be.

That write was never confirmed, as the server answers only after a flush. Once the zeros are gone, the
server itself drops what is left of it.
"""

import logging
import os
import shutil
from pathlib import Path
from typing import BinaryIO

from rater.errors import StoreDownError
from rater.machine.disk import sync
from rater.units.times import now_us, to_datetime

log = logging.getLogger(__name__)

_BLOCK = 1 << 16


def drop_torn_tail(folder: Path) -> None:
    """Only while no server runs. A whole log ends in a line break, never in a zero."""
    logs = folder.glob("appendonlydir/appendonly.aof.*.incr.aof")
    path = max(logs, key=lambda each: (len(each.name), each.name), default=None)
    if path is None:
        return
    copy = folder / f"torn-{to_datetime(now_us()):%Y%m%dT%H%M%S.%fZ}-{path.name}"
    try:
        with path.open("r+b") as file:
            size = file.seek(0, os.SEEK_END)
            whole = _before_zeros(file, size)
            if whole == size:
                return
            try:
                shutil.copyfile(path, copy)
            except OSError:
                copy.unlink(missing_ok=True)
                raise
            sync(copy)
            sync(folder)
            file.truncate(whole)
            os.fsync(file.fileno())
    except OSError as error:
        raise StoreDownError(
            f"the embedded store's log {path} cannot be checked or mended: {error}"
        ) from None
    details = {"bytes": size - whole, "copy": str(copy)}
    log.warning("the store's log ended in zeros, as after a power cut; they were dropped", extra=details)


def _before_zeros(file: BinaryIO, end: int) -> int:
    while end:
        start = file.seek(max(0, end - _BLOCK))
        if kept := len(file.read(end - start).rstrip(b"\0")):
            return start + kept
        end = start
    return 0
