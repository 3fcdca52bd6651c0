"""Plans changed as of a while ago and re-rates, while calls go on; and the audit of every CDR's price."""

from contextlib import suppress
from functools import partial

from rater.accounts.accounts import change_plan
from rater.errors import ConflictError
from rater.offline.rerate import rerate_cdrs
from rater.records.search import CdrFilter
from rater.units.times import SECOND_US, format_time, now_us
from tests.simulation.auditor import charged_seconds
from tests.simulation.price_list import ACCOUNTS, DEARER
from tests.simulation.run import Step

MOVER = "rerated"


class Rerates(Step):
    expected = ("change of plan", "rerated CDR")

    def __init__(self, run):
        super().__init__(run)
        self.periods = [(0, ACCOUNTS[MOVER])]
        self._files = {}

    async def act(self):
        async for _ in self.now_and_then(10):
            name, from_us = (
                self.chance.choice([MOVER, MOVER, "bundled", "capped"]),
                now_us() - 150 * SECOND_US,
            )
            if name == MOVER:
                await self._change_plan(max(from_us, self.periods[-1][0] + SECOND_US))
            await self.run.command(partial(self._rerate, wanted=CdrFilter(account=name, from_us=from_us)))

    async def _change_plan(self, at_us):
        terms = ACCOUNTS[MOVER] if self.periods[-1][1] is DEARER else DEARER
        plan = self._files[terms] = self._files.get(terms) or self.run.plan(terms)
        with suppress(ConflictError):  # the first try went through, and its reply was lost
            await self.run.command(partial(change_plan, name=MOVER, plan=plan, start=format_time(at_us)))
        self.periods.append((at_us, terms))
        self.run.note("change of plan", format_time(at_us))

    async def _rerate(self, runtime, wanted):
        changed = [each.new async for each in rerate_cdrs(runtime, wanted, dry_run=False) if each.new]
        for cdr in changed:
            self.run.note("rerated CDR", cdr.id, cdr.amount)
        return changed

    async def finish(self):
        await self._rerate(self.world.runtime, CdrFilter())
        self._changed_again = await self._rerate(self.world.runtime, CdrFilter())

    def faults(self, books):
        for cdr in books.revisions:
            if cdr["amount_nanos"] != _due_nanos(self.run.plans[cdr["plan"]], cdr):
                yield f"{cdr} has a wrong amount"
        if books.final:
            yield from (f"a second re-rate changed {cdr.id}" for cdr in self._changed_again)
            for cdr in books.cdrs.values():
                periods = self.periods if cdr["account"] == MOVER else [(0, ACCOUNTS[cdr["account"]])]
                terms = next(terms for start_us, terms in reversed(periods) if start_us <= cdr["answer_us"])
                if cdr["amount_nanos"] != _due_nanos(terms, cdr):
                    yield f"{cdr} is not priced by the plan of its time"


def _due_nanos(terms, cdr):
    return terms.due_nanos(charged_seconds(cdr), sum(cdr.get("bundles", {}).values()))
