"""The metrics that describe the daemon's state, read when they are scraped."""

import asyncio
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from rater.charging.charger import Charger
from rater.charging.lifecycle import ENDING, RINGING, TALKING
from rater.errors import StoreDownError
from rater.ledger.account import Account
from rater.runtime.runtime import Runtime
from rater.units.times import now_us


class Gauges:
    def __init__(self, runtime: Runtime, charger: Charger) -> None:
        self._runtime = runtime
        self._charger = charger
        self._lag_seconds = 0.0
        self._archive_up = True
        self._accounts: Counter[str] = Counter()

    async def refresh(self) -> None:
        await asyncio.gather(self._count_accounts(), self._fetch_lag())

    async def _count_accounts(self) -> None:
        states: Counter[str] = Counter()
        at_us = now_us()
        async for accounts in self._runtime.directory.in_batches():
            states.update(_state(account, at_us) for account in accounts)
        self._accounts = states

    async def _fetch_lag(self) -> None:
        """Fetch what is not in this process. In an outage the last figure stays."""
        exporter, lags = self._runtime.exporter, []
        if not self._runtime.ledger.outage:
            with suppress(StoreDownError):
                lags.append(await exporter.lag_seconds())
        try:
            lags.append(await exporter.files_lag_seconds())
            self._archive_up = True
        except StoreDownError:
            self._archive_up = False
        self._lag_seconds = max(lags, default=self._lag_seconds)

    def __call__(self) -> Iterator[Metric]:
        runtime, switches = self._runtime, self._charger.switches
        live = GaugeMetricFamily("rater_live_calls", "Legs that are up.", labels=["switch", "state"])
        counts = {(name, state): 0 for name in switches for state in ("ringing", "answered")}
        for life in self._charger.calls.values():
            if life.state in (RINGING, TALKING, ENDING) and life.watched:
                counts[life.call.switch, "answered" if life.call.answered_us else "ringing"] += 1
        for labels, count in counts.items():
            live.add_metric(labels, count)
        by_switch = ["switch"]
        connected = GaugeMetricFamily("rater_switch_connected", "1 while logged in.", labels=by_switch)
        problem = GaugeMetricFamily("rater_switch_problem", "1 if the log names a problem.", labels=by_switch)
        reconnects = CounterMetricFamily("rater_switch_reconnects", "Connections lost.", labels=by_switch)
        skipped = CounterMetricFamily(
            "rater_skipped_events", "Malformed or oversized events.", labels=by_switch
        )
        for name, switch in switches.items():
            connected.add_metric([name], switch.connected)
            problem.add_metric([name], bool(switch.problem))
            reconnects.add_metric([name], switch.reconnects)
            skipped.add_metric([name], switch.skipped_events)
        yield from (live, connected, problem, reconnects, skipped)
        yield GaugeMetricFamily(
            "rater_store_up",
            "1 while Redis answers.",
            runtime.ledger.outage is None and not runtime.store.failed_nodes,
        )
        yield GaugeMetricFamily(
            "rater_store_unreplicated_nodes",
            "Primaries that go on with too few replicas.",
            len(runtime.store.unreplicated_nodes),
        )
        yield GaugeMetricFamily("rater_archive_up", "1 while the archive answers.", self._archive_up)
        yield GaugeMetricFamily(
            "rater_export_lag_seconds", "Age of the oldest record not exported.", self._lag_seconds
        )
        yield GaugeMetricFamily(
            "rater_spooled_batches", "Files of calls that wait for the store.", runtime.late.waiting_batches
        )
        accounts = GaugeMetricFamily("rater_accounts", "Accounts.", labels=["state"])
        for state in ("active", "suspended", "closed"):
            accounts.add_metric([state], self._accounts[state])
        yield accounts


def _state(account: Account, at_us: int) -> str:
    if account.end_us and account.end_us <= at_us:
        return "closed"
    return "suspended" if account.suspended else "active"
