"""Finished calls that wait on disk until the store can take them."""

import os
import time
from pathlib import Path
from typing import Any

import msgspec

from rater.errors import RaterError
from rater.ledger.calls import EndedCall, flatten, unflatten
from rater.machine.disk import write_whole

SPOOL_FORMAT = 1


class _Batch(msgspec.Struct):
    format: int
    calls: msgspec.Raw


class Spool:
    """One file for each batch. A file appears whole or not at all, and goes when its calls are settled."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)

    def files(self) -> list[Path]:
        return sorted(self._folder.glob("*.calls"))

    def write(self, calls: list[EndedCall]) -> None:
        path = self._folder / f"{time.time_ns()}-{os.getpid()}.calls"
        write_whole(path, msgspec.msgpack.encode({"format": SPOOL_FORMAT, "calls": [*map(flatten, calls)]}))

    def read(self, path: Path) -> list[EndedCall]:
        try:
            batch = msgspec.msgpack.decode(path.read_bytes(), type=_Batch)
            if batch.format != SPOOL_FORMAT:
                raise RaterError(f"{path} has format {batch.format}, which needs a later rater.")
            return [
                unflatten(each, EndedCall)
                for each in msgspec.msgpack.decode(batch.calls, type=list[dict[str, Any]])
            ]
        except msgspec.DecodeError as error:
            raise RaterError(f"{path} is damaged: {error}") from None
