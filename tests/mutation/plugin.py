"""A pytest plugin that makes a mutant cheap to try.

mutmut runs every test that calls the changed function. This keeps those that reach the changed statement,
puts first the ones that caught its neighbours, and stops at a budget of CPU time.
"""

import inspect
import json
import os
import re
import signal
import time
from contextlib import suppress
from pathlib import Path

import coverage
import pytest

# All in mutmut's folder, in which the tests run.
REACH, COSTS, CATCHERS, LINES = (Path(name) for name in ("reach", "costs.json", "catchers", "lines.json"))
_STARTS_RATER = re.compile(r"run_rater|Installation|subprocess|[ (]rater[(,)]")
_costs = {}
_coverage = None


def _mode():
    """The name of a mutant, or "stats" in mutmut's first run."""
    return os.environ.get("MUTANT_UNDER_TEST", "")


def _read(path):
    return json.loads(path.read_text()) if path.exists() else {}


def _beside(folder, mutant):
    folder.mkdir(exist_ok=True)
    return folder / mutant.partition("__mutmut_")[0]


def pytest_configure(config):
    global _coverage
    _costs.update(_read(COSTS))
    if _mode() == "stats":
        _coverage = coverage.Coverage(data_file=None, include=["rater/*"], config_file=False)
        _coverage.start()
    elif "__mutmut_" in _mode() and LINES.exists():
        config.args = _tests_for(_mode())
        if not config.args:
            pytest.exit("no test reaches it", 5)


def _tests_for(mutant):
    file, first, last = _read(LINES)[mutant]
    reach = _read(REACH / file.replace("/", "."))
    tests = {test for line in range(first, last + 1) for test in reach.get(str(line), ())}
    catchers = _beside(CATCHERS, mutant)
    caught = catchers.read_text().splitlines() if catchers.exists() else []
    left_seconds, chosen = float(os.environ["RATER_MUTANT_SECONDS"]), []
    for test in sorted(tests, key=lambda test: (_costs[test] / (1 + 10 * caught.count(test)), test)):
        if left_seconds > 0:
            chosen.append(test)
            left_seconds -= _costs[test]
    return chosen


def pytest_collection_modifyitems(items):
    if "__mutmut_" not in _mode():
        items[:] = [item for item in items if not _STARTS_RATER.search(inspect.getsource(item.function))]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    began = time.process_time()
    if _mode() == "stats":
        _coverage.switch_context(item.nodeid)
    elif "__mutmut_" in _mode():
        # By CPU time, so that a busy machine does not pass for an endless loop.
        signal.signal(signal.SIGPROF, signal.default_int_handler)
        signal.setitimer(signal.ITIMER_PROF, 1.5 + 3 * _costs.get(item.nodeid, 10), 0.5)
    try:
        result = yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    if _mode() == "stats":
        _costs[item.nodeid] = time.process_time() - began
    return result


def pytest_runtest_logreport(report):
    if report.failed and "__mutmut_" in _mode():
        with _beside(CATCHERS, _mode()).open("a") as catchers:
            print(report.nodeid, file=catchers)


@pytest.hookimpl(tryfirst=True)
def pytest_sessionfinish():
    if _mode() == "stats":
        _coverage.stop()
        _save_reach(_coverage.get_data())
        COSTS.write_text(json.dumps(_costs))
    elif "__mutmut_" in _mode():
        # A test that was interrupted leaves its embedded store running.
        for children in Path("/proc/self/task").glob("*/children"):
            with suppress(OSError):
                for pid in children.read_text().split():
                    os.kill(int(pid), signal.SIGKILL)


def _save_reach(data):
    """Which tests ran each line. mutmut's later runs bring only the tests that are new."""
    REACH.mkdir(exist_ok=True)
    for file in data.measured_files():
        path = REACH / os.path.relpath(file).replace("/", ".")
        reach = _read(path)
        for line, tests in data.contexts_by_lineno(file).items():
            reach[str(line)] = sorted({*reach.get(str(line), ()), *tests} - {""})
        path.write_text(json.dumps(reach))
