"""What all rows share: the options, the deck, a scratch folder and the way figures are printed."""

import tempfile
from functools import cached_property
from pathlib import Path

from benchmarks.deck import Deck
from tests.support.programs import RATER


class Bench:
    FLAT = 1.25  # the most that something may grow and still be called flat

    def __init__(self, folder, quick, deck_file=None, cgr_engine=None, launcher=RATER):
        self.folder = folder
        self.quick = quick
        self.cgr_engine = cgr_engine
        self.launcher = launcher
        self.verdicts = []
        self._deck_file = deck_file

    @cached_property
    def deck(self):
        return Deck.read(self._deck_file) if self._deck_file else Deck.made_up()

    @cached_property
    def plan(self):
        return self.deck.write_plan(self.new_folder())

    def new_folder(self):
        return Path(tempfile.mkdtemp(dir=self.folder))

    def size(self, full, quick):
        return quick if self.quick else full

    def say(self, label, text):
        print(f"  {label:<46}{text}", flush=True)

    def say_cpu(self, seconds, calls):
        parts = ", ".join(f"{name} {spent / calls * 1e6:,.0f}" for name, spent in seconds.items())
        self.say("  CPU µs a call", f"{parts}; in all {seconds.total() / calls * 1e6:,.0f}")

    def judge(self, label, value, unit="×", *, at_most=None, at_least=None, below=None):
        """A `value` of None is one that needs the peer."""
        if at_most is not None:
            target, met = f"at most {at_most:g}{unit}", value is not None and value <= at_most
        elif at_least is not None:
            target, met = f"at least {at_least:g}{unit}", value is not None and value >= at_least
        else:
            target, met = f"under {below:g}{unit}", value is not None and value < below
        if value is None:
            figure, verdict = "-", "needs --cgr-engine"
        else:
            figure = f"{value:,}{unit}" if isinstance(value, int) else f"{value:,.2f}{unit}"
            verdict = "met" if met else "MISSED"
        self.verdicts.append((label, figure, target, verdict))
        self.say(label, f"{figure}  ({target}: {verdict})")
