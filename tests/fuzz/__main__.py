"""Feeds damaged input to each reader and parser for a bounded time. Run it with `make fuzz`.

Input may be refused with a RaterError. Any other exception, or over two seconds of work, is a finding:
its input is saved, and should become a test.
"""

import argparse
import logging
import os
import random
import signal
import sys
import tempfile
import time
import traceback
from pathlib import Path

from rater.errors import RaterError
from tests.fuzz.damage import damaged
from tests.fuzz.targets import TARGETS

MOST_SECONDS = 2


class TooSlow(BaseException):
    pass


def _interrupt(*_):
    raise TooSlow


def _fault(run, data, folder):
    signal.setitimer(signal.ITIMER_PROF, MOST_SECONDS)
    try:
        run(data, folder)
    except RaterError:
        pass
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # a panic in a library is no Exception
        ours = [frame for frame in traceback.extract_tb(error.__traceback__) if "/rater/" in frame.filename]
        place = f"{Path(ours[-1].filename).name}:{ours[-1].lineno}" if ours else "the fuzzer"
        return f"{type(error).__name__} at {place}", str(error)[:200]
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return None


def fuzz(name, seconds, seed, findings_folder):
    samples, run = TARGETS[name]
    chance, seen, count = random.Random(f"{name} {seed}"), set(), 0
    with tempfile.TemporaryDirectory(prefix="rater-fuzz-") as folder:
        os.environ["RATER_CACHE_DIR"] = folder
        inputs = samples()
        run(inputs[0], Path(folder))  # what is loaded once is not the input's cost
        ends = time.monotonic() + seconds
        while time.monotonic() < ends:
            data, count = damaged(chance.choice(inputs), inputs, chance), count + 1
            if (fault := _fault(run, data, Path(folder))) and fault[0] not in seen:
                seen.add(fault[0])
                findings_folder.mkdir(parents=True, exist_ok=True)
                (saved := findings_folder / f"{name}-{seed}-{count}").write_bytes(data)
                print(f"{name}: {fault[0]}: {fault[1]} ({saved})")
    print(f"{name}: {count:,} inputs, {len(seen)} findings", flush=True)
    return len(seen)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", help=f"of: {', '.join(TARGETS)}; by default, all")
    parser.add_argument("--seconds", type=float, default=20, help="for each target")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--findings", type=Path, default=Path(".cache/fuzz"))
    given = parser.parse_args()
    if unknown := set(given.targets) - TARGETS.keys():
        parser.error(f"there is no target {min(unknown)}")
    logging.disable()
    signal.signal(signal.SIGPROF, _interrupt)
    names = given.targets or TARGETS
    sys.exit(bool(sum(fuzz(name, given.seconds, given.seed, given.findings) for name in names)))


main()
