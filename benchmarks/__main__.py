"""Measures every row of the table in docs/performance.md, and checks the results as it goes.

The exit status is 1 if a result is wrong. A missed target is only reported.
"""

import argparse
import gc
import os
import platform
import shlex
import tempfile
import time
from contextlib import contextmanager, nullcontext
from pathlib import Path

import pytest
import uvloop

from benchmarks import (
    account_pages,
    archive,
    authorising,
    back_office,
    calls_up,
    failover,
    flatness,
    periodic,
    pricing,
    quote_start,
    reconcile,
    routing,
    whole_calls,
)
from benchmarks.awake import cores_awake
from benchmarks.bench import Bench
from benchmarks.processes import stolen_seconds
from rater.errors import RaterError
from tests.support.namespace import loopback_only
from tests.support.programs import RATER

ROWS = {
    "quote": pricing.quote,
    "quote-start": quote_start.row,
    "file": pricing.file,
    "reconcile": reconcile.row,
    "routing": routing.row,
    "calls": whole_calls.calls,
    "authorise": authorising.authorise,
    "calls-up": calls_up.calls_up,
    "deck": pricing.deck,
    "in-a-row": flatness.in_a_row,
    "ten-times": flatness.ten_times,
    "archive": archive.size,
    "search": archive.search,
    "invoices": back_office.invoices,
    "rerate": back_office.rerate,
    "periodic": periodic.periodic,
    "pauses": periodic.pauses,
    "account-page": account_pages.row,
    "failover": failover.failover,
    "parts": pricing.parts,
}


def read_options():
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("--only", action="append", choices=ROWS, metavar="ROW", help=f"of {', '.join(ROWS)}; can be repeated")
    add("--quick", action="store_true", help="small loads, which show that it works and little more")
    add("--cgr-engine", type=Path, metavar="PATH", help="also measure this CGRateS v0.10 engine")
    add(
        "--deck",
        type=Path,
        metavar="CSV",
        help="with NPANXX and Rate; otherwise one is made up",
    )
    add(
        "--scratch",
        type=Path,
        metavar="FOLDER",
        help="on the disk to measure; otherwise the temporary folder",
    )
    add("--awake", action="store_true", help="keep the cores from sleeping, on a crowded host")
    add("--under", default="", metavar="COMMAND", help="run the daemon under this, such as a profiler")
    options = parser.parse_args()
    for path in (options.cgr_engine, options.deck):
        if path and not path.is_file():
            parser.error(f"there is no file {path}")
    if options.scratch and not options.scratch.is_dir():
        parser.error(f"there is no folder {options.scratch}")
    return options


@contextmanager
def private_network():
    try:
        with loopback_only():
            yield
    except (pytest.skip.Exception, pytest.fail.Exception):
        raise SystemExit(
            "--cgr-engine needs a network namespace. Run this as root, or under `unshare -rn`."
        ) from None


def main():
    options = read_options()
    # Loads hold millions of objects, and a collection would show up as latency.
    gc.disable()
    failed = []
    with (
        # The peer gets no network but loopback, and rater is measured in the same one.
        private_network() if options.cgr_engine else nullcontext(),
        cores_awake() if options.awake else nullcontext(),
        tempfile.TemporaryDirectory(prefix="rater-", dir=options.scratch) as folder,
    ):
        os.environ["RATER_CACHE_DIR"] = f"{folder}/cache"
        engine = options.cgr_engine and options.cgr_engine.absolute()
        bench = Bench(
            Path(folder), options.quick, options.deck, engine, [*shlex.split(options.under), *RATER]
        )
        print(
            f"{os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}, Python {platform.python_version()}, "
            f"a deck of {len(bench.deck.prices):,} prefixes ({bench.deck.name})"
            + (", quick sizes" if options.quick else "")
        )
        for row in options.only or ROWS:
            print(f"\n{row}: {ROWS[row].__doc__}", flush=True)
            began, stolen = time.monotonic(), stolen_seconds()
            try:
                uvloop.run(ROWS[row](bench))
            except (SystemExit, RaterError, AssertionError) as wrong:
                print(f"  WRONG: {wrong}", flush=True)
                failed.append(row)
            seconds = time.monotonic() - began
            share = (stolen_seconds() - stolen) / seconds / os.cpu_count()
            bench.say("It took", f"{seconds:,.0f} s, and the host took {share:.0%} of the cores' time")
            gc.collect()
    print()
    for label, figure, target, verdict in bench.verdicts:
        print(f"{label:<46}{figure:>12}  {target:<18}{verdict}")
    if failed:
        raise SystemExit(f"These rows failed their checks: {', '.join(failed)}")


if __name__ == "__main__":
    try:
        main()
    except RaterError as error:
        raise SystemExit(error) from None
