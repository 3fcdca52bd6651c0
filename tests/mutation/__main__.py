"""`make mutate`: has mutmut plant small faults in the code that handles money, and lists the unnoticed."""

import argparse
import os
import random
import shutil
import subprocess
import sys
import tempfile
from contextlib import redirect_stdout
from fnmatch import fnmatch
from pathlib import Path

from mutmut import __main__ as mutmut

from tests.mutation.mutants import RUN, add_to_run, load_run, read_mutants

FOLDER = Path(".cache/mutants")
# These decide amounts and payers, and are tried whole. Of the rest in pyproject.toml, a sample is tried.
WHOLE = [
    "rater.pricing.price.*",
    "rater.pricing.dialling.*",
    *(f"rater.charging.{name}.*" for name in ("charger", "driver", "lifecycle", "recovery")),
    *(f"rater.charging.{name}.*" for name in ("late", "payers", "used_ids")),
    *(f"rater.charging.{name}.*" for name in ("allowance", "booking", "correcting", "meter", "settling")),
    *(f"rater.charging.{name}.*" for name in ("fee_posting", "granting", "invoice_posting", "pro_rata")),
    *(f"rater.ledger.{name}.*" for name in ("account", "pending", "wallet")),
    *(f"rater.billing.{name}.*" for name in ("draft", "fees", "holders", "invoice", "months", "usage")),
    "rater.billing.unbilled.*",
    "rater.finance.payments.*",
    "rater.accounts.addons.x_add_addon_*",
]
TESTS = [
    *(
        f"tests/{name}"
        for name in ("pricing", "charging", "billing", "ledger", "accounts", "finance", "offline")
    ),
    *(f"tests/carriers/test_{name}.py" for name in ("charging", "live_costs", "routes")),
    "tests/tariff/test_built_in_plans.py",
]


def is_whole(mutant):
    return any(fnmatch(mutant.name, pattern) for pattern in WHOLE)


def write_mutants():
    """mutmut has no command that only does this."""
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir(parents=True)
    with redirect_stdout(sys.stderr):
        mutmut.copy_src_dir()
        mutmut.copy_also_copy_files()
        mutmut.create_mutants(1)


def choose(options):
    def is_wanted(each):
        sampled = random.Random(f"{options.seed} {each.name}").random() < options.sample
        wanted = fnmatch(each.name, options.only) if options.only else is_whole(each) or sampled
        return wanted and not (each.only_text or each.puts_none)

    mutants = read_mutants(FOLDER)
    chosen = sorted(filter(is_wanted, mutants), key=is_whole, reverse=True)
    print(f"{len(chosen)} of {len(mutants)} mutants are chosen.", file=sys.stderr)
    add_to_run(FOLDER, chosen)


def pytest(*words):
    plugins = ("pytest_asyncio.plugin", "pytest_timeout", "no:cacheprovider", "tests.mutation.plugin")
    command = [sys.executable, "-m", "pytest", "-q", "--timeout=0", *(f"-p{name}" for name in plugins)]
    # A fork that is ended leaves its files behind.
    with tempfile.TemporaryDirectory(dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None) as scratch:
        environment = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "TMPDIR": scratch}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        done = subprocess.run(
            [*command, "-m", "not system", *words, *TESTS],
            cwd=FOLDER,
            env=environment,
            stdout=sys.stderr,
            check=False,
        )
    if done.returncode:
        raise SystemExit("The tests must pass before mutants can be tried.")


def try_mutants(options):
    shutil.copytree("tests", FOLDER / "tests", dirs_exist_ok=True)
    pytest("--measure")
    survivors = ["--survivors"] if options.again else []
    pytest("-qq", "-s", f"--seconds={options.seconds}", f"--mutants={options.only or '*'}", *survivors)


def report():
    mutants = load_run(FOLDER)
    for each in mutants:
        if each.tried and not each.caught_by:
            print(f"{each.name} passed {len(each.passed)} tests\n  - {each.before}\n  + {each.after}")
    for title, whole in (("Tried whole", True), ("Sampled", False)):
        chosen = [each for each in mutants if is_whole(each) == whole]
        tried, caught = sum(each.tried for each in chosen), sum(bool(each.caught_by) for each in chosen)
        share = caught / max(1, tried)
        print(f"{title}: {caught} of {tried} caught ({share:.1%}); {len(chosen) - tried} not tried.")


def main():
    parser = argparse.ArgumentParser(prog="make mutate ARGS=", description=__doc__)
    parser.add_argument("--only", metavar="PATTERN", help="try just these, such as 'rater.billing.fees.*'")
    parser.add_argument("--sample", type=float, default=0.15, help="the share of the other files' mutants")
    parser.add_argument("--seed", type=int, default=1, help="of that sample")
    parser.add_argument("--seconds", type=float, default=3, help="the CPU time of the tests for one mutant")
    parser.add_argument(
        "--again", action="store_true", help="try the survivors on tests that are new to them"
    )
    parser.add_argument("--resume", action="store_true", help="go on with a run that was interrupted")
    parser.add_argument("--report", action="store_true", help="only print the last run's result")
    options = parser.parse_args()
    if not (options.again or options.resume or options.report):
        write_mutants()
        choose(options)
    elif not (FOLDER / RUN).exists():
        parser.error("there is no earlier run.")
    if not options.report:
        try_mutants(options)
    report()


main()
