"""A pytest plugin that tries the mutants, at a fraction of what mutmut's own runner takes.

Tests are collected once, and each mutant gets a fork of that process. It meets the tests that reach the
changed statement, first those that are quick and have caught its neighbours, up to a budget of CPU time.
"""

import gc
import inspect
import json
import os
import re
import resource
import signal
import sys
import time
from collections import Counter, defaultdict
from contextlib import suppress
from fnmatch import fnmatch
from functools import cache
from itertools import chain
from pathlib import Path

import coverage
import pytest
from mutmut.mutation.trampoline import set_mutant_under_test

from tests.mutation.mutants import add_to_run, load_run

# All in mutmut's folder, in which the tests run.
HERE, REACH, COSTS, FIRST_COSTS = map(Path, (".", "reach", "costs.json", "first-costs.json"))
_STARTS_RATER = re.compile(r"run_rater|Installation|subprocess|(?<!await)[ (]rater[(,)]")
_MOST_TESTS = 200  # an exit status names the one that failed
_STUCK_SECONDS = 20


def pytest_addoption(parser):
    parser.addoption("--measure", action="store_true", help="note what the new tests reach and cost")
    parser.addoption("--mutants", default="*")
    parser.addoption("--survivors", action="store_true", help="also the mutants that were tried before")
    parser.addoption("--seconds", type=float)


def pytest_collection_modifyitems(items):
    items[:] = [item for item in items if not _STARTS_RATER.search(_source(item.function))]


@pytest.hookimpl(tryfirst=True)
def pytest_runtestloop(session):
    if session.testsfailed:
        raise session.Interrupted("some tests cannot be collected")
    (_measure if session.config.option.measure else _try_all)(session)
    return True


_source = cache(inspect.getsource)


def _read(path):
    return json.loads(path.read_text()) if path.exists() else {}


def _run(items):
    """Gives each test once it has run."""
    for item, following in zip(items, [*items[1:], None], strict=False):
        item.ihook.pytest_runtest_protocol(item=item, nextitem=following)
        yield item


def _measure(session):
    costs = _read(COSTS)
    tracer = coverage.Coverage(data_file=None, include=["rater/*"], config_file=False)
    new = [item for item in session.items if item.nodeid not in costs]
    running = _run(new)
    tracer.start()
    for item in new:
        began = time.process_time()
        tracer.switch_context(item.nodeid)
        next(running)
        costs[item.nodeid] = time.process_time() - began
    tracer.stop()
    if new and not session.testsfailed:
        _save_reach(tracer.get_data())
        COSTS.write_text(json.dumps(costs))
        if not FIRST_COSTS.exists():
            FIRST_COSTS.write_text(json.dumps(costs))


def _save_reach(data):
    """Which tests ran each line."""
    REACH.mkdir(exist_ok=True)
    for file in data.measured_files():
        path = REACH / os.path.relpath(file).replace("/", ".")
        reach = _read(path)
        for line, tests in data.contexts_by_lineno(file).items():
            reach[str(line)] = sorted({*reach.get(str(line), ()), *tests} - {""})
        path.write_text(json.dumps(reach))


class _Choice:
    """Which tests a mutant meets."""

    def __init__(self, items, mutants):
        self.costs = _read(COSTS)
        self._items = {item.nodeid: item for item in items}
        self._new = self._items.keys() - _read(FIRST_COSTS).keys()
        self._reach = {path.name: _read(path) for path in REACH.iterdir()}
        self._lines = defaultdict(Counter)
        for file, reach in self._reach.items():
            self._lines[file].update(chain(*reach.values()))
        self._caught, self._missed = Counter(), Counter()
        for mutant in mutants:
            self.learn(mutant)

    def learn(self, mutant):
        # Any test notices a crash. One that notices what others missed is worth more.
        for place in (mutant.file, mutant.function, (mutant.file, mutant.lines)):
            self._caught[place, mutant.caught_by] += 1 if mutant.passed else 0.02
        self._missed.update((mutant.function, test) for test in mutant.passed)

    def for_mutant(self, mutant, seconds):
        def promise(test):
            caught = (
                0.2 * min(5, self._caught[mutant.file, test])
                + self._caught[mutant.function, test]
                + 10 * self._caught[(mutant.file, mutant.lines), test]
            )
            aim = (self._lines[file][test] / widest) ** 3  # a test of this file reaches most of it
            aim *= 3 if test in self._new else 1  # it was written for a survivor
            return (
                (0.05 + aim + caught) / (3 + self._missed[mutant.function, test]) / (0.1 + self.costs[test])
            )

        file, (first, last) = mutant.file.replace("/", "."), mutant.lines
        reach, widest = self._reach.get(file, {}), max(self._lines[file].values(), default=1)
        tests = {test for line in range(first, last + 1) for test in reach.get(str(line), ())}
        promises, cases = {}, Counter()
        for test in sorted(sorted(tests.difference(mutant.passed) & self._items.keys()), key=promise)[::-1]:
            # The cases of one test are much alike.
            cases[test.partition("[")[0]] += 1
            promises[test] = promise(test) / cases[test.partition("[")[0]]
        chosen = []
        for test in sorted(promises, key=promises.get, reverse=True)[:_MOST_TESTS]:
            if seconds > 0:
                chosen.append(self._items[test])
                seconds -= self.costs[test]
        return chosen


def _try_all(session):
    options, mutants = session.config.option, load_run(HERE)
    choice = _Choice(session.items, mutants)
    wanted = [
        each
        for each in mutants
        if fnmatch(each.name, options.mutants)
        and not each.caught_by
        and (options.survivors or not each.tried)
    ]
    warm = set()
    gc.freeze()
    for number, mutant in enumerate(wanted, 1):
        items, began = choice.for_mutant(mutant, options.seconds), _forks_seconds()
        failed = _first_failure(session.config, mutant, items, choice.costs) if items else None
        ran = items if failed is None else items[: failed + 1]
        slow = _forks_seconds() - began > 0.2 + 2 * sum(choice.costs[item.nodeid] for item in ran)
        new = [item for item in (ran if slow else [] if failed is None else ran[-1:]) if item not in warm]
        _run_unchanged(session, new)
        warm.update(new)
        mutant.tried, mutant.caught_by = True, "" if failed is None else items[failed].nodeid
        mutant.passed += [item.nodeid for item in items[:failed]]
        choice.learn(mutant)
        add_to_run(HERE, [mutant])
        if number % 100 == 0:
            print(f"{number} of {len(wanted)} tried", file=sys.stderr, flush=True)


def _run_unchanged(session, items):
    """A catch counts only if the test passes here. Later forks also inherit what it imports or caches."""
    for item in _run(items):
        if session.testsfailed:
            raise session.Interrupted(f"{item.nodeid} fails with no mutant")
    gc.freeze()


def _forks_seconds():
    return os.times().children_user + os.times().children_system


def _first_failure(config, mutant, items, costs):
    """Its place among `items`, or None."""
    if child := os.fork():
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        return max(0, status - 1) if status else None
    try:
        resource.setrlimit(resource.RLIMIT_CPU, (_STUCK_SECONDS * 2,) * 2)
        config.pluginmanager.unregister(name="terminalreporter")
        config.pluginmanager.register(_Trial(costs))
        set_mutant_under_test(mutant.name)
        list(_run(items))
        os._exit(0)
    finally:
        os.abort()


class _Trial:
    """Ends the fork as soon as a test fails, loops or is stuck."""

    def __init__(self, costs):
        self._costs, self._status = costs, 0
        signal.signal(signal.SIGPROF, self._end)
        signal.signal(signal.SIGALRM, self._end)

    def pytest_runtest_logstart(self, nodeid):
        self._status += 1
        # By CPU time, so that a busy machine does not pass for an endless loop.
        signal.setitimer(signal.ITIMER_PROF, 1.5 + 3 * self._costs[nodeid])
        signal.alarm(_STUCK_SECONDS + int(10 * self._costs[nodeid]))

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_makereport(self, call):
        if call.excinfo and not call.excinfo.errisinstance(pytest.skip.Exception):
            self._end()

    def _end(self, *_):
        # The test's embedded store is still running.
        for children in Path("/proc/self/task").glob("*/children"):
            with suppress(OSError):
                for pid in children.read_text().split():
                    os.kill(int(pid), signal.SIGKILL)
        os._exit(self._status)
