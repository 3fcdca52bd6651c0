"""Whether this user can keep data in `data_dir`."""

import os
import pwd
from contextlib import suppress
from pathlib import Path

from rater.errors import RaterError


def check_owner(data_dir: Path) -> None:
    """Files that root made in the service's folder would lock the service out."""
    if data_dir.exists() and (owner := data_dir.stat().st_uid) not in (0, os.geteuid()):
        name = f"'#{owner}'"
        with suppress(KeyError):
            name = pwd.getpwuid(owner).pw_name
        raise RaterError(f"{data_dir} belongs to the user {name}. Run this with `sudo -u {name}`.")
