"""The audit of spending caps, which the calls of the other steps run into."""

from collections import defaultdict

from tests.simulation.auditor import day_of, was_reserved
from tests.simulation.price_list import ACCOUNTS, nanos
from tests.simulation.run import Step


class Caps(Step):
    def faults(self, books):
        for name, terms in ACCOUNTS.items():
            for cap, length in terms.caps:
                by_period = defaultdict(list)
                for cdr in books.cdrs_of(name):
                    by_period[day_of(cdr["answer_us"])[: 10 if length == "day" else 7]].append(cdr)
                for period, cdrs in by_period.items():
                    spent = sum(cdr["amount_nanos"] for cdr in cdrs)
                    if sum(cdr["amount_nanos"] for cdr in cdrs if was_reserved(cdr)) > nanos(cap):
                        yield f"{name}: {spent} nanos were spent in {period}, past the cap of {cap}"
                    # The counters of past days are pruned.
                    if length == "month" and (counted := books.counter(name, f"spent|||{period}")) != spent:
                        yield f"{name}: the cap counts {counted} nanos for {period}, and its CDRs {spent}"
