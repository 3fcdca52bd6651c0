"""Keeps the cores of a virtual machine from sleeping, as a busy host takes milliseconds to wake one."""

import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path


@contextmanager
def cores_awake():
    with ExitStack() as stack:
        for core in os.sched_getaffinity(0):
            loop = subprocess.Popen([sys.executable, __file__, str(core)], start_new_session=True)
            stack.enter_context(loop)
            stack.callback(loop.kill)
        yield


def _spin(core):
    """It gives way to anything else, and ends with the benchmark."""
    os.sched_setaffinity(0, [core])
    os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    if (session := Path("/proc/self/autogroup")).exists():
        session.write_text("19")
    parent = os.getppid()
    while os.getppid() == parent:
        pass


if __name__ == "__main__":
    _spin(int(sys.argv[1]))
