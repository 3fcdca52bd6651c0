"""Timing quotes, and what a big deck costs to open. Every row of that deck has its own name and price."""

import json
import os
import random
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from fractions import Fraction
from math import floor
from pathlib import Path

from rater.pricing.match import match
from rater.pricing.price import price
from rater.pricing.usage import Usage
from rater.tariff.catalog import Catalog
from rater.tariff.revision import read_revision
from rater.units.money import NANOS
from rater.units.times import SECOND_US

QUOTES = 50_000
ROUNDS = 7
START_US = 1_767_225_600 * SECOND_US

Call = tuple[str, int, int]  # number, seconds, answer


def write_deck(folder: Path, size: int) -> tuple[Path, dict[str, int]]:
    """A tariff at 60/60, and its prefixes with their prices in millionths."""
    chance = random.Random(1)
    prefixes = chance.sample(
        range(1_200_000, 2_000_000) if size < 500_000 else range(12_000_000, 20_000_000), size
    )
    prices = {str(prefix): chance.randrange(1, 1_000_000) for prefix in prefixes}
    with (folder / "deck.csv").open("w") as file:
        file.write("prefix,name,per_minute\n")
        file.writelines(f"{prefix},Exchange {prefix},0.{micros:06}\n" for prefix, micros in prices.items())
    plan = folder / "deck.toml"
    plan.write_text('currency = "USD"\nplaces = 4\n[[table]]\nfile = "deck.csv"\n')
    return plan, prices


def make_calls(prefixes: list[str]) -> list[Call]:
    chance = random.Random(2)
    return [
        (
            f"+{chance.choice(prefixes)}{chance.randrange(10**10):010}"[:12],
            chance.randrange(1, 3600),
            START_US + chance.randrange(365 * 86_400) * SECOND_US,
        )
        for _ in range(QUOTES)
    ]


def best_us(*works: Callable[[], object]) -> list[float]:
    """CPU microseconds for each quote. The works take turns, so that a busy machine slows them alike."""
    best = [float("inf")] * len(works)
    for _ in range(ROUNDS):
        for at, work in enumerate(works):
            started = time.process_time()
            work()
            best[at] = min(best[at], (time.process_time() - started) / QUOTES * 1e6)
    return best


def quote_all(catalog: Catalog, plan: str, calls: list[Call]) -> list[int]:
    tariff = catalog.get(plan)
    return [
        price(match(tariff, Usage(start, number, seconds)), seconds)[0] for number, seconds, start in calls
    ]


def _check(quoted_nanos: list[int], calls: list[Call], prices: dict[str, int]) -> None:
    digits = len(next(iter(prices)))
    for (number, seconds, _), nanos in zip(calls, quoted_nanos, strict=True):
        exact = Fraction(prices[number[1 : digits + 1]] * -(-seconds // 60), 100)
        if nanos != floor(exact + Fraction(1, 2)) * NANOS // 10_000:
            raise SystemExit(f"{number} for {seconds} s is priced wrongly")


def measure_big_deck(size: int = 1_000_000) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        plan, prices = write_deck(Path(folder), size)
        calls = make_calls(list(prices))
        (Path(folder) / "calls.json").write_text(json.dumps(calls))
        started = sum(os.times()[:4])
        Catalog(Path(folder)).get(str(plan))
        compile_seconds = sum(os.times()[:4]) - started
        _check(quote_all(Catalog(Path(folder)), str(plan), calls), calls, prices)
        # A fresh process, whose memory holds nothing of the making of the deck.
        command = [sys.executable, "-m", __name__, str(plan)]
        opened = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    return {"compile_cpu_seconds": compile_seconds, **opened}


def _resident_mb() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20


def _open_and_reload(plan: Path) -> dict[str, float]:
    calls = json.loads((plan.parent / "calls.json").read_text())
    catalog = Catalog(plan.parent)
    before_mb, started = _resident_mb(), time.perf_counter()
    old = catalog.get(str(plan))
    open_ms = (time.perf_counter() - started) * 1000
    quote_all(catalog, str(plan), calls)
    added_mb = _resident_mb() - before_mb

    with (plan.parent / "deck.csv").open("a") as file:
        file.write("44,Added,0.5\n")
    # On a busy machine a pause may be the scheduler's. The reloading thread's CPU time bounds rater's part.
    thread_seconds: list[float] = []

    def refresh() -> None:
        copy = Path(tempfile.mkdtemp(dir=plan.parent))
        read_revision(str(plan), copy)
        catalog.put_in_force(str(plan), copy)
        thread_seconds.append(time.thread_time())

    reload = threading.Thread(target=refresh)
    reload.start()
    pause, last = 0.0, time.perf_counter()
    while reload.is_alive():
        quote_all(catalog, str(plan), calls[:10])
        time.sleep(0.001)
        pause, last = max(pause, time.perf_counter() - last), time.perf_counter()
    if catalog.get(str(plan)) is old:
        raise SystemExit("the deck was not reloaded")
    return {
        "open_ms": open_ms,
        "added_mb": added_mb,
        "longest_reload_pause_ms": pause * 1000,
        "reload_thread_cpu_ms": thread_seconds[0] * 1000,
    }


if __name__ == "__main__":
    print(json.dumps(_open_and_reload(Path(sys.argv[1]))))
