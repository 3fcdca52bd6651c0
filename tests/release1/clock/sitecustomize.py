"""Sets the wall clock of every Python process that has this folder on its PYTHONPATH."""

import os
import time

_shift_ns = int(os.environ["CLOCK_SHIFT_US"]) * 1000
_true_ns = time.time_ns
time.time_ns = lambda: _true_ns() + _shift_ns
time.time = lambda: time.time_ns() / 1e9
