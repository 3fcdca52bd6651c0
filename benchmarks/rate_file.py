"""`rater rate` on mixed records, against a plain copy of the same file through the csv module.

python -m benchmarks.rate_file [RECORDS]
"""

import csv
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from pathlib import Path

CASES = Path(__file__).parent.parent / "tests" / "data" / "prices.csv"
TARGET_RATIO = 5
COPY = """import csv, sys
with open(sys.argv[1], newline="") as source, open(1, "w", newline="") as copy:
    csv.writer(copy).writerows(csv.reader(source))
"""


def write_records(path, count):
    """Every plan and service of the price cases. One row in ten is a case itself, with its amount."""
    with CASES.open(newline="") as file:
        cases = list(csv.DictReader(file))
    chance = random.Random(1)
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(cases[0]))
        writer.writeheader()
        for number in range(count):
            case = chance.choice(cases)
            if number % 10:
                start = datetime(2026, 1, 1, tzinfo=UTC) + timedelta(seconds=chance.randrange(365 * 86_400))
                case = case | {"id": f"r{number}", "start": start.isoformat()}
                if case["service"] == "call":
                    case["quantity"] = 1 + int(chance.expovariate(1 / 150))
                if len(case["number"]) > 9:
                    case["number"] = f"{case['number'][:-4]}{chance.randrange(10_000):04}"
            writer.writerow(case)
    return {case["id"]: Decimal(case["expected"]) for case in cases}


def run(command, output, env=None):
    """Wall and CPU seconds, and the megabytes of the largest process."""
    started = time.perf_counter()
    with output.open("wb") as stdout, output.with_suffix(".log").open("w+") as stderr:
        process = subprocess.Popen(
            [sys.executable, *map(str, command)], stdout=stdout, stderr=stderr, env=env
        )
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            stderr.seek(0)
            raise SystemExit(stderr.read(2000))
    return {
        "wall_seconds": round(time.perf_counter() - started, 2),
        "cpu_seconds": round(usage.ru_utime + usage.ru_stime, 2),
        "peak_mb": usage.ru_maxrss // (2**20 if sys.platform == "darwin" else 2**10),
    }


def check(output, count, amounts):
    rows = 0
    with output.open(newline="") as file:
        for row in csv.DictReader(file):
            rows += 1
            if row["id"] in amounts and Decimal(row["amount"] or -1) != amounts[row["id"]]:
                raise SystemExit(f"{row['id']} came to {row['amount']!r}, not {amounts[row['id']]}")
    if rows != count:
        raise SystemExit(f"{count} records gave {rows} CDRs")


def measure(count=1_000_000):
    with tempfile.TemporaryDirectory() as folder:
        records, output = Path(folder, "usage.csv"), Path(folder, "out.csv")
        rate = ["-m", "rater", "rate", records]
        write_records(records, count // 10)
        tenth = run(rate, output)  # also compiles the plans
        amounts = write_records(records, count)
        copy = run(["-c", COPY, records], output)
        rated = run(rate, output)
        check(output, count, amounts)
    return {
        "records": count,
        "cores": os.cpu_count(),
        "copy": copy,
        "rate": rated,
        "peak_mb_on_a_tenth": tenth["peak_mb"],
        "ratio": round(rated["wall_seconds"] / copy["wall_seconds"], 2),
        "target_ratio": TARGET_RATIO,
    }


if __name__ == "__main__":
    print(json.dumps(measure(*map(int, sys.argv[1:])), indent=2))
