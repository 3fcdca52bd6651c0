"""A network with nothing but loopback, for switches, which probe for a route when they start."""

import ctypes
import fcntl
import os
import socket
import struct
import sys
from contextlib import contextmanager

from tests.support.programs import unavailable

CLONE_NEWNET = 0x40000000
SIOCSIFFLAGS = 0x8914
IFF_UP = 1
ADVICE = "cannot make a network namespace; run as root, or as `unshare -rn pytest -m system`"


@contextmanager
def loopback_only():
    """Move this thread, and so all that it starts, into a new network namespace."""
    if sys.platform != "linux":
        unavailable("network namespaces need Linux")
    libc = ctypes.CDLL(None, use_errno=True)
    with open("/proc/thread-self/ns/net") as home:
        # Entering our own namespace first shows that we may come back to it.
        if libc.setns(home.fileno(), CLONE_NEWNET) or libc.unshare(CLONE_NEWNET):
            unavailable(f"{ADVICE} ({os.strerror(ctypes.get_errno())})")
        try:
            with socket.socket() as control:
                fcntl.ioctl(control, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
            yield
        finally:
            assert libc.setns(home.fileno(), CLONE_NEWNET) == 0


def is_loopback_only():
    with open("/proc/thread-self/net/route") as routes:
        return all(line.split()[0] == "lo" for line in list(routes)[1:] if line.strip())
