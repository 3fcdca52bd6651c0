"""Keeps a catalog on the revisions that are in force, and finds each plan's own file on this machine."""

import asyncio
import os
from collections import defaultdict
from collections.abc import Set
from contextlib import suppress
from pathlib import Path

from rater.errors import NotFoundError, RaterError, StoreDownError
from rater.ledger.store import Store
from rater.publishing.local import InForce, LocalFiles, Seen
from rater.publishing.revisions import Publication, StoredRevisions
from rater.tariff.catalog import Catalog
from rater.tariff.compiled import Tariff
from rater.tariff.revision import Copy, Revision, read_revision
from rater.tariff.sources import is_builtin, resolve_plan


class Published:
    def __init__(self, store: Store, catalog: Catalog, data_dir: Path, cost_plans: Set[str]) -> None:
        self.stored = StoredRevisions(store)
        self.local = LocalFiles(data_dir)
        self.catalog = catalog
        self.data_dir = os.path.abspath(data_dir)
        self.cost_plans = cost_plans
        self.in_force: dict[str, Publication] = {}
        self._mark: bytes | None = None
        self._taken: dict[str, Publication] = {}
        self._locks: dict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._reading = asyncio.Lock()

    async def open(self) -> None:
        """A command can do without the node of a cluster that has the tariffs, by those that it last knew."""
        try:
            await self.sync()
        except StoreDownError:
            self.use_last_known()

    def use_last_known(self) -> None:
        for plan, known in self.local.in_force().items():
            self.catalog.put_in_force(plan, self.local.copy_of(known.key))

    async def sync(self) -> None:
        """Price by all that was published before this call. A plan that cannot be taken says so when used."""
        await self.news()
        for plan in [plan for plan, each in self.in_force.items() if self._taken.get(plan) != each]:
            try:
                await self.take(plan)
            except StoreDownError:
                raise
            except (RaterError, OSError) as error:
                self.catalog.refuse(plan, RaterError(f"the published {plan} cannot be loaded: {error}"))

    async def news(self) -> list[str]:
        """The plans that were published since the last look, and are still to `take`."""
        async with self._reading:
            if await self.stored.mark() == self._mark:
                return []
            self._mark, self.in_force = await self.stored.in_force()
        with suppress(OSError):
            self.local.note_in_force(
                {
                    plan: InForce(each.revision.key, each.revision.digest)
                    for plan, each in self.in_force.items()
                }
            )
        for plan in self.cost_plans:
            self.catalog.other_names[plan] = self.name_of(plan)
        return [plan for plan, each in self.in_force.items() if self._taken.get(plan) != each]

    async def take(self, plan: str) -> None:
        """The old revision goes on pricing until the new one is ready."""
        async with self._locks[plan]:
            publication = self.in_force.get(plan)
            if publication is None or self._taken.get(plan) == publication:
                return
            try:
                copy = await self.copy(publication.revision)
            except (StoreDownError, OSError):
                self._mark = None  # so that it is news again
                raise
            await asyncio.to_thread(self._use, plan, copy)
            self._taken[plan] = publication

    async def copy(self, revision: Revision) -> Copy:
        if (folder := self.local.copy_of(revision.key)).is_dir():
            return Copy(folder)
        with self.local.draft() as draft:
            for number, file in enumerate(revision.files):
                (path := revision.place(draft, number)).parent.mkdir()
                await self.stored.download(file.sha256, path)
            revision.write_to(draft)
            return await asyncio.to_thread(self.local.keep, draft, revision)

    async def find(self, plan: str, digest: str) -> Publication:
        """The last publication of the revision whose digest begins so."""
        digest = digest.rpartition("#")[2].strip().lower()
        found = [
            each
            for each in await self.stored.history(plan)
            if digest and each.revision.digest.startswith(digest)
        ]
        if len({each.revision.digest for each in found}) != 1:
            what = "several revisions that begin with" if found else "no revision"
            raise NotFoundError(f"{plan} has {what} {digest[:70]!r}. `rater tariff history` lists them.")
        return found[-1]

    async def tariff_of(self, plan: str, version: str) -> Tariff:
        """The revision that a CDR's `tariff_version` names."""
        with suppress(RaterError):
            tariff = await asyncio.to_thread(self.catalog.get, plan)
            if version.endswith(f"#{tariff.header.digest}"):
                return tariff
        copy = await self.copy((await self.find(plan, version)).revision)
        return await asyncio.to_thread(self.catalog.open_copy, plan, copy)

    def source(self, plan: str) -> str | None:
        """Where this machine has the plan's own file, if it has."""
        places = [seen.source] if (seen := self.local.seen(plan)) else []
        if publication := self.in_force.get(plan):
            places += [publication.source, os.path.normpath(os.path.join(self.data_dir, publication.beside))]
        return next((place for place in [*places, plan] if is_builtin(place) or os.path.isfile(place)), None)

    def name_of(self, given: str) -> str:
        """A plan keeps the name that it was first published by, also when its file has moved."""
        plan = resolve_plan(given)
        if plan in self.in_force or is_builtin(plan):
            return plan
        return next((name for name in sorted(self.in_force) if self.source(name) == plan), plan)

    def _use(self, plan: str, copy: Copy) -> None:
        self.catalog.put_in_force(plan, copy.folder)
        # From now on a change to this machine's file is an edit, whatever the file holds today.
        if not self.local.seen(plan) and (source := self.source(plan)):
            with suppress(RaterError, OSError):
                self.local.note(plan, Seen(source=source, digest=read_revision(source).digest))
