"""Running rater, and finding the programs that system tests need."""

import itertools
import os
import shutil
import socket
import subprocess
import sys
from collections import deque
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"
RATER = [sys.executable, "-m", "rater"]
# Below those that the system hands out, to a connection or to a server that asks for port 0.
_PORTS = range(20_000, 32_000)
_port_serials = itertools.count(os.getpid() * 1000)
_port_claims = deque()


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
    """A TCP port that stays free until its server starts, and while that restarts.

    We hold the same port in UDP, which tells the other test processes that it is taken.
    """
    for serial in itertools.islice(_port_serials, len(_PORTS)):
        address = "127.0.0.1", _PORTS[serial % len(_PORTS)]
        claim = socket.socket(type=socket.SOCK_DGRAM)
        try:
            claim.bind(address)
            with socket.socket() as probe:
                probe.bind(address)
        except OSError:
            claim.close()
            continue
        _port_claims.append(claim.detach())
        if len(_port_claims) > 200:
            os.close(_port_claims.popleft())
        return address[1]
    raise OSError(f"no port is free in {_PORTS}")
