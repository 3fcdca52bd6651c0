"""`rater reconcile` on a carrier's file with known faults, against `rater rate` on the same file.

python -m benchmarks.reconcile [ROWS]
"""

import json
import random
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from pathlib import Path

from benchmarks.rate_file import run
from rater.rating.cdr import Cdr, Cost, encode_cdr
from rater.records.archive import Archive
from rater.records.intake import Batch
from rater.records.settings import RecordsSettings
from rater.units.times import DAY_US, SECOND_US, format_time, parse_time

TARGET_RATIO = 3
PLAN = 'currency = "EUR"\ncountry = "NL"\nincrement = "60/60"\n'
PLAN += '[[rate]]\nname = "NL"\nto = "+31"\nper_minute = "0.01"\n'
SETTINGS = """[records]
format = "none"
[[switch]]
name = "pbx1"
secret = "test-only"
[[switch.trunk]]
name = "trunk-a"
cost_plan = "carrier.toml"
"""
FAULTS = {1: "seconds differ", 2: "price differs", 3: "only theirs", 4: "only ours"}


def write_month(folder, count):
    """Our archive and their file, whose clock is an hour ahead. Gives the calls in each group."""
    (folder / "carrier.toml").write_text(PLAN)
    (folder / "rater.toml").write_text(SETTINGS)
    # The store is bound to the archive while that is still empty.
    run(["-m", "rater", "--config", folder / "rater.toml", "audit"], folder / "out")
    chance, groups, cdrs = random.Random(1), Counter(), []
    first_us = parse_time("2026-01-01", "start")
    with (
        (folder / "bill.csv").open("w") as bill,
        closing(Archive(RecordsSettings(), folder / "state")) as archive,
    ):
        bill.write("Call ID,Start time,Calling number,Called number,Duration,Cost\n")
        for serial in range(count):
            at_us, number = first_us + serial * 30 * DAY_US // count, f"6{chance.randrange(10**8):08}"
            seconds, group = 1 + int(chance.expovariate(1 / 150)), FAULTS.get(serial % 200, "equal")
            groups[group] += 1
            minutes = -(-seconds // 60)
            if group != "only theirs":
                cost = Cost(minutes * 10**7, "EUR", 4, minutes * 60, "+31", "carrier.toml", "#1")
                cdrs.append(
                    Cdr(
                        id=f"pbx1:{serial:09}", account="acme", line="1001", plan="allbest/per-minute",
                        caller="+31205550101", number=f"+31{number}", trunk="trunk-a", answer_us=at_us,
                        end_us=at_us + seconds * SECOND_US, quantity=seconds, billed=seconds,
                        amount_nanos=10**8, currency="EUR", dialled=f"0{number}", destination_class="mobile",
                        rule="NL", prefix="+31", increment="1/1", rounding="up to 2 places",
                        tariff_version="#12345678", destination="NL", switch="pbx1", cost=cost,
                    )
                )  # fmt: skip
            if group != "only ours":
                start = format_time(at_us + 3600 * SECOND_US)[:19]
                seconds += 120 * (group == "seconds differ")
                cents = -(-seconds // 60) + (group == "price differs")
                bill.write(
                    f"c{serial},{start},0205550101,0{number},{seconds},{cents // 100}.{cents % 100:02}\n"
                )
            if len(cdrs) == 20_000 or serial == count - 1:
                archive.add(Batch(cdrs=list(map(encode_cdr, cdrs))))
                cdrs = []
    return groups


def reconciled(folder, count):
    folder.mkdir()
    # Apart, since a child's peak memory begins at its parent's.
    with ProcessPoolExecutor(1) as pool:
        groups = pool.submit(write_month, folder, count).result()
    command = ["-m", "rater", "--config", folder / "rater.toml", "reconcile", folder / "bill.csv"]
    figures = run([*command, "--trunk", "trunk-a", "--json", "--out", folder / "dispute.csv"], folder / "out")
    found = {group["group"]: group["calls"] for group in json.loads((folder / "out").read_text())["groups"]}
    if found != groups:
        raise SystemExit(f"reconcile found {found}, not {dict(groups)}")
    return figures


def measure(count=1_000_000):
    with tempfile.TemporaryDirectory() as scratch:
        fifth, whole = reconciled(Path(scratch, "fifth"), count // 5), reconciled(Path(scratch, "all"), count)
        folder = Path(scratch, "all")
        rate = run(
            ["-m", "rater", "rate", folder / "bill.csv", "--plan", folder / "carrier.toml"], folder / "out"
        )
    return {"rows": count, "rate": rate, "reconcile": whole, "peak_mb_on_a_fifth": fifth["peak_mb"]}


def row(bench):
    """A carrier's file of a million rows"""
    found = measure(bench.size(1_000_000, 50_000))
    rate, reconcile = found["rate"], found["reconcile"]
    bench.say("rater reconcile", f"{reconcile['wall_seconds']} s, {reconcile['peak_mb']} MB")
    for clock in ("wall", "cpu"):
        ratio = reconcile[f"{clock}_seconds"] / rate[f"{clock}_seconds"]
        bench.judge(f"reconcile / rate, {clock} time", ratio, at_most=TARGET_RATIO)
    bench.judge(
        "its memory / that for a fifth",
        reconcile["peak_mb"] / found["peak_mb_on_a_fifth"],
        at_most=bench.FLAT,
    )


if __name__ == "__main__":
    print(json.dumps(measure(*map(int, sys.argv[1:])), indent=2))
