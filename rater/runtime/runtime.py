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
from rater.errors import MismatchError, RaterError, StoreDownError
from rater.ledger.directory import Directory
from rater.ledger.keys import PARTITIONS
from rater.ledger.ledger import Ledger
from rater.ledger.store import Store
from rater.ledger.wallet import decode_account
from rater.machine.disk import check_owner
from rater.publishing.published import Published
from rater.publishing.publisher import Publisher
from rater.records.archive import Archive
from rater.records.exporter import Exporter
from rater.runtime.settings import Settings
from rater.tariff.catalog import Catalog
from rater.tariff.compiled import Tariff

_CHECK_SECONDS = 2  # that an archive which hangs may add to an outage of the store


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
        self.is_checked = False
        self._mismatch: MismatchError | None = None
        self._checking: asyncio.Task[None] | None = None

    @classmethod
    @asynccontextmanager
    async def open(cls, settings: Settings) -> AsyncIterator[Self]:
        check_owner(settings.data_dir)
        settings.data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        store = await Store.open(settings.store, settings.data_dir)
        try:
            runtime = cls(settings, store)
            try:
                await runtime._begin()
                yield runtime
            finally:
                if runtime._checking:
                    runtime._checking.cancel()
                await runtime.ledger.idle()
                runtime.archive.close()
        finally:
            await store.close()

    async def check_binding(self) -> None:
        """Stop the ledger if the store and the archive do not belong together.

        A half that is down proves nothing: whoever needs it will say what is wrong with it.
        """
        ledger, binding = self.ledger, self.exporter.binding
        try:
            try:
                side = await asyncio.to_thread(self.archive.store_copy.side)
            except (RaterError, OSError):
                self.is_checked = False
                if ledger.identity:
                    await binding.verify_store(ledger.identity)
                return
            # Known even if a node of a cluster is down, and the check cannot be finished.
            ledger.identity = side.store or ledger.identity
            ledger.identity = (await binding.verify()).store
            self._mismatch, self.is_checked = None, True
        except MismatchError as error:
            ledger.outage = self._mismatch = error
            self.is_checked = False
        except (RaterError, OSError):
            self.is_checked = False

    async def stand_in_for_store(self) -> None:
        """During a mismatch a daemon must still know the accounts, to hold calls to their limits."""
        if isinstance(self.ledger.outage, MismatchError):
            copies = [await asyncio.to_thread(self.archive.store_copy.wallets, p) for p in range(PARTITIONS)]
            packed = (fields.get(b"account") for wallets in copies for fields in wallets.values())
            await self.directory.stand_in(decode_account(each) for each in packed if each)

    async def _begin(self) -> None:
        self.ledger.check = self._check_after_outage
        await self.check_binding()
        if self.ledger.outage:
            self.published.use_last_known()
        else:
            await self.published.open()

    async def _check_after_outage(self) -> None:
        """A store that comes back may be another. A mismatch lasts until a check has found it mended."""
        if self._checking is None or self._checking.done():
            self._checking = asyncio.create_task(self.check_binding())
        await asyncio.wait([self._checking], timeout=None if self._mismatch else _CHECK_SECONDS)
        if self._mismatch:
            raise self._mismatch.with_traceback(None)

    async def tariff(self, plan: str) -> Tariff:
        """Published first, if it never was. Opening it may compile it, which must not hold up calls."""
        if not isinstance(self.ledger.outage, MismatchError):
            with suppress(StoreDownError):
                await self.publisher.ensure(plan)
        return await asyncio.to_thread(self.catalog.get, plan)
