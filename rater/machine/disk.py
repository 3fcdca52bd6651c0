"""Keeping the files in `data_dir` whole through a power cut, and usable by the daemon's user."""

import os
import pwd
from contextlib import suppress
from pathlib import Path

from rater.errors import RaterError


def sync(path: Path) -> None:
    """Make a file, or the names in a folder, outlast a power cut."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_whole(path: Path, data: bytes) -> None:
    """The file has its old content or its new, never a part."""
    draft = path.with_suffix(".new")
    with draft.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    sync(path.parent)


def check_owner(folder: Path, root_may_own: bool = True) -> None:
    """Files that root made in the service's folder would lock the service out."""
    if not folder.exists():
        return
    owner = folder.stat().st_uid
    if owner != os.geteuid() and not (root_may_own and owner == 0):
        name = f"'#{owner}'"
        with suppress(KeyError):
            name = pwd.getpwuid(owner).pw_name
        raise RaterError(f"{folder} belongs to the user {name}. Run this with `sudo -u {name}`.")
