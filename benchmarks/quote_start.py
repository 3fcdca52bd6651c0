"""`rater quote` as a whole process."""

import os
import statistics
import subprocess
import sys
import time
from decimal import Decimal

from benchmarks.deck import decimal_text
from tests.support.programs import RATER, run_rater

BARE = 'python -c "import asyncio"'


async def row(bench):
    """`rater quote`, from the start of its process to the end."""
    folder, (call,) = bench.new_folder(), bench.deck.calls(1, ["anyone"])
    config = folder / "site" / "rater.toml"
    config.parent.mkdir()
    config.write_text('[[switch]]\nname = "pbx1"\nkind = "asterisk"\nsecret = "test-only"\n')
    if (published := run_rater("--config", config, "tariff", "publish", bench.plan)).returncode:
        raise SystemExit(published.stderr)
    on_deck = ["quote", call.number, str(call.seconds), "--plan", bench.plan]
    price = Decimal(decimal_text(call.micros(call.seconds)))
    commands = {
        BARE: ([sys.executable, "-c", "import asyncio"], None),
        "A built-in plan": (
            [*RATER, "quote", "0612345678", "1:00", "--plan", "telfort/opmaat"],
            Decimal("0.12"),
        ),
        "The deck": ([*RATER, *on_deck], price),
        "The deck, published, with settings": ([*RATER, "--config", config, *on_deck], price),
    }
    # Both have their modules compiled, as after `pip install`.
    environment = os.environ | {
        "PYTHONPYCACHEPREFIX": str(folder / "bytecode"),
        "PYTHONDONTWRITEBYTECODE": "",
    }
    seconds = {label: [] for label in commands}
    for _ in range(bench.size(30, 6)):
        for label, (command, amount) in commands.items():
            began = time.perf_counter()
            done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=False)
            seconds[label].append(time.perf_counter() - began)
            if done.stderr or (amount and Decimal(done.stdout.split()[0].decode()) != amount):
                raise SystemExit(f"{label} gave {done.stdout + done.stderr!r}")
    medians = {label: statistics.median(each[1:]) for label, each in seconds.items()}
    for label, median in medians.items():
        bench.say(label, f"{median * 1000:.0f} ms, {median / medians[BARE]:.2f} times")
    bench.judge("rater quote, to importing asyncio", max(medians.values()) / medians[BARE], at_most=2)
