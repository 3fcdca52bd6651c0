"""Letting this process give way to those that answer calls."""

import ctypes
import os
import platform
import sys
from contextlib import suppress
from pathlib import Path

_IOPRIO_SET = {"x86_64": 251, "aarch64": 30}  # the system call, which Python lacks
_OF_A_PROCESS = 1
_LOWEST_BEST_EFFORT = 2 << 13 | 7  # the idle class might never get the disk


def give_way(niceness: int) -> None:
    """Call it before any thread starts, in a process that has a session of its own."""
    os.nice(niceness)
    if sys.platform != "linux":
        return
    with suppress(OSError):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))  # waking up, it interrupts nobody
    with suppress(OSError):
        # Linux may share the CPU between sessions first, and then `nice` counts only within one.
        if os.getsid(0) == os.getpid():
            Path("/proc/self/autogroup").write_text(str(os.nice(0)))
    if call := _IOPRIO_SET.get(platform.machine()):
        ctypes.CDLL(None).syscall(call, _OF_A_PROCESS, 0, _LOWEST_BEST_EFFORT)
