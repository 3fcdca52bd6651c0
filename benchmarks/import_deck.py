"""`rater tariff import`, compiling included, on decks of 184,000 and a million rows.

python -m benchmarks.import_deck [ROWS ...]
"""

import json
import os
import random
import sys
import tempfile
from decimal import Decimal
from pathlib import Path

from benchmarks.rate_file import run
from rater.pricing.usage import Usage
from rater.rating.rate import rate_alone
from rater.tariff.catalog import Catalog
from rater.units.times import now_us

TARGET_SECONDS = {184_000: 5, 1_000_000: 30}


def write_deck(path, rows):
    """North American blocks in no order, each with its own price. Gives some of them back."""
    chance = random.Random(1)
    sample = {}
    with path.open("w") as file:
        file.write("Destination,Prefix,Rate,Increment\r\n")
        for block in chance.sample(range(2_000_000, 10_000_000), rows):
            price = f"0.{chance.randrange(1000, 90_000):06}"
            file.write(f"USA {block // 10_000},1{block},{price},6/6\r\n")
            if len(sample) < 1000:
                sample[f"+1{block}000"] = Decimal(price)
    return sample


def measure(rows):
    with tempfile.TemporaryDirectory() as folder:
        deck, plan, cache = Path(folder, "deck.csv"), Path(folder, "plan.toml"), Path(folder, "cache")
        sample = write_deck(deck, rows)
        command = ["-m", "rater", "tariff", "import", deck, "--out", plan, "--currency", "USD"]
        figures = run(command, Path(folder, "out.txt"), os.environ | {"RATER_CACHE_DIR": str(cache)})
        tariff = Catalog(cache).get(str(plan))
        for number, price in sample.items():
            amount = rate_alone("", tariff, Usage(now_us(), number, 90)).amount
            if Decimal(amount or -1) != price * Decimal("1.5"):
                raise SystemExit(f"90 s to {number} came to {amount!r}, at {price} a minute")
    return {"rows": rows, **figures, "target_seconds": TARGET_SECONDS.get(rows)}


if __name__ == "__main__":
    print(json.dumps([measure(rows) for rows in list(map(int, sys.argv[1:])) or TARGET_SECONDS], indent=2))
