"""`make mutate`: has mutmut plant small faults in the code that handles money, and lists the unnoticed."""

import argparse
import json
import os
import random
import shutil
import subprocess
import sys
from collections import Counter
from fnmatch import fnmatch
from pathlib import Path

from tests.mutation.mutants import LEFT_OUT, read_mutants, write_exit_codes
from tests.mutation.plugin import LINES

FOLDER = Path(".cache/mutants")
# These work out amounts, and are tried whole. pyproject.toml names the rest, of which a sample is tried.
WHOLE = [
    "rater.pricing.price.*",
    *(f"rater.charging.{name}.*" for name in ("allowance", "booking", "correcting", "meter", "settling")),
    "rater.charging.granting.*",
    "rater.ledger.account.*",
    "rater.ledger.wallet.*",
    *(f"rater.billing.{name}.*" for name in ("draft", "fees", "holders", "invoice", "months", "usage")),
    "rater.finance.payments.*",
    "rater.accounts.addons.x_add_addon_*",
]


def mutmut(seconds, *words):
    environment = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "RATER_MUTANT_SECONDS": str(seconds)}
    command = [Path(sys.executable).with_name("mutmut"), "run", "--max-children", "1", *words]
    subprocess.run(command, env=os.environ | environment, stdout=sys.stderr, check=True)


def is_whole(mutant):
    return any(fnmatch(mutant.name, pattern) for pattern in WHOLE)


def start(options):
    shutil.rmtree(FOLDER, ignore_errors=True)
    # mutmut has no command that only writes the mutants.
    mutmut(options.seconds, "rater.billing.invoice.x_decode_invoice__mutmut_1")
    mutants = read_mutants(FOLDER)
    for each in mutants:
        sampled = random.Random(f"{options.seed} {each.name}").random() < options.sample
        wanted = fnmatch(each.name, options.only) if options.only else is_whole(each) or sampled
        each.exit_code = None if wanted and not (each.only_text or each.puts_none) else LEFT_OUT
    lines = {each.name: [each.file, each.lines[0], each.lines[-1]] for each in mutants if not each.exit_code}
    (FOLDER / LINES).write_text(json.dumps(lines))
    write_exit_codes(FOLDER, mutants)
    mutmut(options.seconds)


def try_survivors(options):
    mutants = read_mutants(FOLDER)
    names = {
        each.name
        for each in mutants
        if each.status in ("survived", "suspicious") and fnmatch(each.name, options.only or "*")
    }
    try:
        if names:
            mutmut(options.seconds, *sorted(names))
    finally:
        # When tests change, mutmut forgets the other results, and which mutants were left out.
        write_exit_codes(FOLDER, [each for each in mutants if each.name not in names])


def report():
    mutants = read_mutants(FOLDER)
    for each in mutants:
        if each.status not in ("caught", "skipped", "not checked"):
            print(f"{each.name} {each.status}\n  - {each.before}\n  + {each.after}")
    for title, whole in (("Tried whole", True), ("Sampled", False)):
        counts = Counter(each.status for each in mutants if is_whole(each) == whole)
        left_out = counts.pop("skipped", 0) + counts.pop("not checked", 0)
        share = counts["caught"] / max(1, counts.total())
        print(f"{title}: {counts['caught']} of {counts.total()} caught ({share:.1%}); {left_out} not tried.")


def main():
    parser = argparse.ArgumentParser(prog="make mutate ARGS=", description=__doc__)
    parser.add_argument("--only", metavar="PATTERN", help="try just these, such as 'rater.billing.fees.*'")
    parser.add_argument("--sample", type=float, default=0.15, help="the share of the other files' mutants")
    parser.add_argument("--seed", type=int, default=1, help="of that sample")
    parser.add_argument("--seconds", type=float, default=3, help="the CPU time of the tests for one mutant")
    parser.add_argument("--again", action="store_true", help="try the last run's survivors on today's tests")
    parser.add_argument("--report", action="store_true", help="only print the last run's result")
    options = parser.parse_args()
    if (options.again or options.report) and not (FOLDER / LINES).exists():
        parser.error("there is no earlier run.")
    if not options.report:
        (try_survivors if options.again else start)(options)
    report()


main()
