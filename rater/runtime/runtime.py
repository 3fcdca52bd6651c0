"""Everything that an operator's action may need, opened once."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Self

from rater.carriers.costs import Costs
from rater.carriers.routes import Router
from rater.charging.late import LateCalls
from rater.charging.payers import Payers
from rater.charging.rules import Rules
from rater.charging.spool import Spool
from rater.errors import StoreDownError
from rater.ledger.directory import Directory
from rater.ledger.ledger import Ledger
from rater.ledger.store import Store
from rater.machine.disk import check_owner
from rater.publishing.published import Published
from rater.publishing.publisher import Publisher
from rater.records.archive import Archive
from rater.records.exporter import Exporter
from rater.runtime.settings import Settings
from rater.tariff.catalog import Catalog
from rater.tariff.compiled import Tariff


class Runtime:
    def __init__(self, settings: Settings, store: Store, catalog: Catalog | None = None) -> None:
        self.settings = settings
        self.store = store
        self.ledger = Ledger(store)
        self.directory = Directory(self.ledger)  # empty until its first `sync`
        self.catalog = catalog or Catalog()
        self.costs = Costs(self.catalog, settings.switch, settings.exchange_rate)
        self.published = Published(store, self.catalog, settings.data_dir, self.costs.plans)
        self.publisher = Publisher(self.published, self.directory)
        self.router = Router(self.costs, settings.switch, settings.routing)
        self.rules = Rules(
            self.catalog,
            self.directory.accounts,
            settings.charging,
            settings.fraud,
            settings.billing,
            self.costs,
            self.router,
        )
        self.payers = Payers(self.directory, self.catalog, settings.charging)
        self.archive = Archive(settings.records, settings.data_dir)
        self.exporter = Exporter(store.redis, self.archive, settings.records, settings.data_dir)
        self.late = LateCalls(self.ledger, self.archive, self.rules, Spool(settings.data_dir / "spool"))

    @classmethod
    @asynccontextmanager
    async def open(cls, settings: Settings) -> AsyncIterator[Self]:
        check_owner(settings.data_dir)
        settings.data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        store = await Store.open(settings.store, settings.data_dir)
        try:
            runtime = cls(settings, store)
            try:
                await runtime.published.open()
                yield runtime
            finally:
                await runtime.ledger.idle()
                runtime.archive.close()
        finally:
            await store.close()

    async def tariff(self, plan: str) -> Tariff:
        """Published first, if it never was. Opening it may compile it, which must not hold up calls."""
        with suppress(StoreDownError):
            await self.publisher.ensure(plan)
        return await asyncio.to_thread(self.catalog.get, plan)
