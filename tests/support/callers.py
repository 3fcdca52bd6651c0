"""Prepaid customers who keep calling through a simulated switch, and what they owe by their price list."""

import asyncio
import csv
import io
import random
from collections import Counter
from contextlib import asynccontextmanager

from rater.units.times import SECOND_US
from tests.support.waiting import eventually

ACCOUNTS = [f"customer{number}" for number in range(24)]
CREDIT = 1000
PLAN = """currency = "EUR"
country = "NL"
places = 4
increment = "1/1"

[[rate]]
name = "Everywhere"
to = "any"
setup = "0.05"
per_minute = "0.06"
"""


def seconds_of(call):
    return -(-(call.ended_us - call.answered_us) // SECOND_US)


def nanos_of(call):
    return 50_000_000 + seconds_of(call) * 1_000_000


class Callers:
    def __init__(self, switch):
        self.switch = switch
        self.answered = []
        self.refused = []
        self._chance = random.Random(1)

    async def open_accounts(self, site):
        plan = site.folder / "plan.toml"
        plan.write_text(PLAN)
        await site.add_accounts(ACCOUNTS, plan, str(CREDIT))

    async def connect(self, account, longest_seconds=0):
        """As behind the dialplan's question, the far end can answer only once there is credit for it."""
        call = self.switch.dial(f"+3120{self._chance.randrange(2_000_000, 8_000_000)}", account)
        await eventually(lambda: call.deadline_us or call.ended_us, "a timer or a refusal", timeout=60)
        if call.ended_us:
            self.refused.append(call)
        else:
            self.switch.answer(call, ago_us=self._chance.randint(0, longest_seconds * SECOND_US))
            self.answered.append(call)
        return call

    @asynccontextmanager
    async def calling(self, longest_seconds=200):
        """Each account makes one call after another. Their answers are backdated, to give them a length."""
        going = True

        async def keep_calling(account):
            while going:
                call = await self.connect(account, longest_seconds)
                await asyncio.sleep(self._chance.uniform(0.02, 0.3))
                self.switch.hang_up(call)

        lines = asyncio.gather(*map(keep_calling, ACCOUNTS))
        try:
            yield
            going = False
            await lines
        finally:
            lines.cancel()

    async def each_gets_through(self, times=3, accounts=ACCOUNTS):
        before = len(self.answered)

        def all_have():
            calls = Counter(call.account for call in self.answered[before:])
            return all(calls[account] >= times for account in accounts)

        await eventually(all_have, "every account to get through", timeout=60)

    async def assert_charged_once(self, site):
        """No answered call was cut, and the CDRs, the balances and the audit all have each of them once."""
        assert {call.ended_by for call in self.answered} == {"party"}

        async def closed_wallets():
            wallets = await site.wallets()
            return not any(wallet.reservations for wallet in wallets.values()) and wallets

        wallets = await eventually(closed_wallets, "every call to be settled", timeout=60)
        balances = dict.fromkeys(ACCOUNTS, CREDIT * 10**9)
        for call in self.answered:
            balances[call.account] -= nanos_of(call)
        assert {name: wallet.balance_nanos for name, wallet in wallets.items()} == balances

        export, audit = await asyncio.gather(site.rater("cdr", "export"), site.rater("audit"))
        assert audit.returncode == 0, audit.stdout + audit.stderr
        assert f"{len(self.answered):,} CDRs and 0 open calls" in audit.stdout
        cdrs = [(row["id"], int(row["quantity"])) for row in csv.DictReader(io.StringIO(export.stdout))]
        assert sorted(cdrs) == sorted((f"pbx1:{call.id}", seconds_of(call)) for call in self.answered)
