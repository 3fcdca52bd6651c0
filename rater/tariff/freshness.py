"""Fingerprints that tell whether a compiled tariff still matches what it was made from."""

import hashlib
import os
from functools import cache
from importlib.util import find_spec
from pathlib import Path

_MAX_HASHED_BYTES = 2**20


def fingerprint(path: str | Path) -> str:
    """A small file's contents, or a large one's size and times, which are quicker to get."""
    try:
        status = os.stat(path)
        if status.st_size > _MAX_HASHED_BYTES or not os.path.isfile(path):
            return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns} {status.st_ino}"
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    except OSError:
        return "missing"


@cache
def compiler_fingerprint() -> str:
    """Changes when rater, or a library whose data is compiled in, is upgraded."""
    files = sorted(map(str, Path(__file__).parent.glob("*.py")))
    for library in ("phonenumbers", "holidays", "marisa_trie"):
        if (spec := find_spec(library)) and spec.origin:
            files.append(spec.origin)
    stamps = [(status.st_size, status.st_mtime_ns) for status in map(os.stat, files)]
    return hashlib.sha256(repr(stamps).encode()).hexdigest()
