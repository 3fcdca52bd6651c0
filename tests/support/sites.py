"""A rater installation in a folder of its own: its settings, its accounts and a real `rater run`."""

import asyncio
import json
import os
import re
import subprocess
from collections import Counter

import aiohttp
import msgspec

from rater.accounts.accounts import NewAccount, add_account
from rater.finance.payments import top_up
from rater.ledger.wallet import Wallet
from rater.runtime.runtime import Runtime
from rater.runtime.settings import load_settings
from tests.support.programs import RATER, free_port, run_rater
from tests.support.waiting import eventually

_AT_ONCE = 500


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(each)}" for key, each in value.items()) + "}"
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, list) else json.dumps(value)


class Site:
    """`tables` are those of the settings file; `switch` adds to the keys that reach the simulator."""

    def __init__(self, folder, simulator, switch=None, **tables):
        self.folder = folder
        self.process = None
        self._http = f"127.0.0.1:{free_port()}"
        link = {"name": "pbx1", "kind": simulator.kind, "port": simulator.port, "secret": simulator.secret}
        tables = {"[switch]": link | (switch or {}), "http": {"listen": self._http}, **tables}
        folder.mkdir(parents=True, exist_ok=True)
        self.config = folder / "rater.toml"
        self.config.write_text(
            "".join(
                f"[{table}]\n" + "".join(f"{key} = {_toml(value)}\n" for key, value in keys.items())
                for table, keys in tables.items()
            )
        )

    def runtime(self):
        return Runtime.open(load_settings(self.config))

    async def add_accounts(self, names, plan, credit):
        async def add(name):
            await add_account(runtime, NewAccount(name=name, plan=str(plan), prepaid=True))
            await top_up(runtime, name, credit)

        async with self.runtime() as runtime:
            await runtime.tariff(str(plan))
            for first in range(0, len(names), _AT_ONCE):
                await asyncio.gather(*map(add, names[first : first + _AT_ONCE]))

    async def wallets(self):
        async with self.runtime() as runtime:
            names = await runtime.ledger.names()
            wallets = await asyncio.gather(*(runtime.ledger.do(name, Wallet.copy) for name in names))
        return dict(zip(names, wallets, strict=True))

    async def start(self, launcher=RATER):
        with (self.folder / "log").open("a") as log:
            command = [*launcher, "--config", self.config, "run"]
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        await eventually(self.is_ready, "the daemon to be ready", timeout=120)

    async def is_ready(self):
        assert self.process.poll() is None, self.log()
        try:
            return (await self._get("/readyz"))[0] == 200
        except aiohttp.ClientError:
            return False

    async def metrics(self):
        """Each metric, summed over its labels."""
        totals = Counter()
        for name, value in re.findall(r"^(\w+).* (\S+)$", (await self._get("/metrics"))[1], re.MULTILINE):
            totals[name] += float(value)
        return totals

    async def ask_to_stop(self):
        """Returns once it has ended, while /proc still has its figures."""
        self.process.terminate()
        await asyncio.to_thread(os.waitid, os.P_PID, self.process.pid, os.WEXITED | os.WNOWAIT)

    async def stop(self):
        await self.ask_to_stop()
        assert self.process.wait() == 0, self.log()

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    async def rater(self, *arguments):
        return await asyncio.to_thread(run_rater, "--config", self.config, *arguments, timeout=1800)

    async def audit(self):
        result = await self.rater("audit", "--json")
        assert result.stdout, result.stderr
        return msgspec.json.decode(result.stdout)

    def log(self):
        return (self.folder / "log").read_text()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    async def _get(self, path):
        async with aiohttp.request("GET", f"http://{self._http}{path}") as response:
            return response.status, await response.text()
