"""Running rater, and finding the programs that system tests need."""

import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"
RATER = [sys.executable, "-m", "rater"]


def run_rater(*arguments, cwd=None, env=None, stdin=None, timeout=120):
    return subprocess.run(
        [*RATER, *map(str, arguments)],
        cwd=cwd,
        env={**os.environ, **(env or {})},
        input=stdin,
        capture_output=True,
        text=True,
        timeout=timeout,
        check=False,
    )


def unavailable(why):
    """A user's machine may lack a program; CI may not."""
    if os.environ.get("RATER_REQUIRE_SYSTEM_TESTS"):
        pytest.fail(why)
    pytest.skip(why)


def require_program(name, path=None):
    return shutil.which(name, path=path) or unavailable(f"{name} is not installed")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
