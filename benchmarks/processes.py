"""What a process has used, from Linux's /proc."""

import os
from pathlib import Path

_TICKS = os.sysconf("SC_CLK_TCK")


def _ticks(pid):
    """User and system time of the process, then of the children that it has waited for."""
    return list(map(int, Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:15]))


def own_cpu_seconds(pid):
    return sum(_ticks(pid)[:2]) / _TICKS


def children_cpu_seconds(pid):
    """Of those that run and those that have ended."""
    running = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return sum(_ticks(pid)[2:]) / _TICKS + sum(map(cpu_seconds, running))


def cpu_seconds(pid):
    return own_cpu_seconds(pid) + children_cpu_seconds(pid)


def memory_mb(pid, field="VmRSS"):
    """Resident now, or with VmHWM at its peak."""
    return int(Path(f"/proc/{pid}/status").read_text().partition(f"{field}:")[2].split()[0]) / 1024


def stolen_seconds():
    """What the host of a virtual machine has taken from all its cores."""
    return int(Path("/proc/stat").read_text().split(maxsplit=9)[8]) / _TICKS
