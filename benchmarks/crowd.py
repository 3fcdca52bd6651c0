"""A daemon with very many accounts, all on an unlimited plan, and a client for its API."""

import asyncio
from contextlib import asynccontextmanager
from functools import partial

import aiohttp

from benchmarks.processes import own_cpu_seconds
from benchmarks.rig import CREDIT, Rig, durable_store
from benchmarks.traffic import Traffic
from rater.accounts.catching_up import book_payment, open_account
from rater.billing.settings import BillingSettings
from rater.billing.standing import load_standing
from rater.charging.allowance import BUNDLE, first_of_month
from rater.ledger.account import Account, Line, PlanPeriod
from rater.ledger.visiting import stored_wallets
from rater.ledger.wallet import Wallet
from rater.units.money import NANOS
from rater.units.times import now_us, to_datetime
from rater.web.tokens import Tokens
from tests.support.sites import Site

HEAVY_USERS = 10
_BEHIND = 50  # one in so many accounts has fees to be worked out
_PLAN = """extends = "{deck}"
[bundle.unlimited]
unlimited = true
covers = ["included"]
shared = true
[fair_use]
bundle = "unlimited"
times_mean = 4
months = 3
back_bill_plan = "{deck}"
[[rate]]
name = "Included"
class = "included"
to = "+44"
per_minute = "0"
"""


class Crowd(Rig):
    def __init__(self, site, store, traffic, runtime, http, names):
        super().__init__(site, store, traffic)
        self.names = names  # in order
        self._runtime, self._http, self._told = runtime, http, {}
        token = Tokens(runtime.settings.data_dir).first_path.read_text().strip()
        self._headers = {"Authorization": f"Bearer {token}"}

    async def get(self, path, **query):
        url = f"http://{self._runtime.settings.http.listen}/api/v1/{path}"
        async with self._http.get(url, params=query, headers=self._headers) as reply:
            if reply.status != 200:
                raise SystemExit(f"{path} gave {reply.status}: {await reply.text()}")
            return await reply.json()

    async def periodic_work_done(self):
        """The daemon begins it at its start, and comes to the last name last."""
        async with asyncio.timeout(600):
            while not await self._is_done():
                await asyncio.sleep(0.5)

    async def idle(self):
        """Until the daemon takes under a tenth of a core, as some periodic work leaves no trace."""
        async with asyncio.timeout(600):
            while True:
                before = own_cpu_seconds(self.site.process.pid)
                await asyncio.sleep(2)
                if own_cpu_seconds(self.site.process.pid) - before < 0.2:
                    return

    async def _is_done(self):
        # Noted as they come, since the callers' own alerts soon push them off the page.
        alerts = (await self.get("alerts"))["alerts"]
        self._told |= {each["id"]: each["account"] for each in alerts if each["kind"] == "fair-use"}
        told = sorted(self._told.values())
        if len(told) >= HEAVY_USERS and told != self.names[:HEAVY_USERS]:
            raise SystemExit(f"fair use was told of {told}")
        async for (last,) in stored_wallets(self._runtime.ledger, self.names[-1:]):
            if self._runtime.settings.billing.post_fees_from and not load_standing(last).posted_until:
                return False
        return len(told) == HEAVY_USERS


async def _add_accounts(site, plan, names):
    """As copies of two model wallets, since the usual way would take minutes."""
    at_us = now_us()
    minutes = f"{BUNDLE}unlimited||{first_of_month(to_datetime(at_us).date(), -1):%Y-%m}"

    def account(name):
        lines = {"desk": Line(name="desk", endpoints=[name], start_us=at_us)}
        plans = [PlanPeriod(plan, at_us)]
        return Account(name=name, plans=plans, currency="USD", start_us=at_us, prepaid=True, lines=lines)

    def model(billing):
        wallet, runtime.rules.billing = Wallet("model"), billing
        open_account(wallet, runtime.rules, account("model"), at_us)
        book_payment(wallet, runtime.rules, "topup", CREDIT * NANOS, "first", "")
        return wallet

    def add(number, wallet):
        like = behind if number % _BEHIND == _BEHIND - 1 else up_to_date
        wallet.set_account(account(wallet.name))
        wallet.set_standing(like.standing)
        wallet.post("topup", CREDIT * NANOS, "first", at_us)
        for counter, value in (like.counters | {minutes: 600_000 if number < HEAVY_USERS else 6000}).items():
            wallet.set_counter(counter, value)

    async with site.runtime() as runtime:
        await runtime.tariff(plan)
        behind, up_to_date = model(BillingSettings()), model(runtime.settings.billing)
        async for some in runtime.ledger.pace.batches(enumerate(names)):
            await asyncio.gather(*(runtime.ledger.do(name, partial(add, number)) for number, name in some))
        await runtime.exporter.drain()


@asynccontextmanager
async def running_crowd(bench, count, launcher=None, fees=True, **tables):
    folder, traffic, names = bench.new_folder(), Traffic(), [f"customer{n:06}" for n in range(count)]
    plan = folder / "unlimited.toml"
    plan.write_text(_PLAN.format(deck=bench.plan))
    tables["billing"] = {"post_fees_from": "always"} if fees else {}
    await traffic.start()
    with (
        durable_store(folder) as store,
        Site(
            folder, traffic, store={"url": f"redis://{store.address}", "timeout_seconds": 20}, **tables
        ) as site,
    ):
        await _add_accounts(site, str(plan), names)
        async with site.runtime() as runtime, aiohttp.ClientSession() as http:
            await site.start(launcher or bench.launcher)
            yield Crowd(site, store, traffic, runtime, http, names)
    await traffic.stop()
