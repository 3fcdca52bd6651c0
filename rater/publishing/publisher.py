"""Publishing a plan's files: when asked to, when it is first used, and when they were edited on this machine.

A file that merely differs from the revision in force is no edit. It may be a stale copy, or one that was
rolled back, and only `publish` puts it in force.
"""

import asyncio
import os
import socket
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from rater.errors import ConflictError, NotFoundError, RaterError, StoreDownError
from rater.ledger.account import plans_of
from rater.ledger.directory import Directory
from rater.ledger.history import leave_change, new_change
from rater.publishing.local import Seen
from rater.publishing.published import Published
from rater.publishing.revisions import Publication
from rater.tariff.compiled import Tariff
from rater.tariff.freshness import fingerprint
from rater.tariff.revision import Copy, read_revision
from rater.tariff.sources import load_sources, plan_file
from rater.units.times import now_us

_ROLLED_BACK = "rolled back"


class MissingFileError(NotFoundError):
    """A published plan's own file is not on this machine."""


class Draft(NamedTuple):
    """A plan's files as they are now."""

    source: str
    copy: Copy
    fingerprints: dict[str, str]


class Changes(NamedTuple):
    published: list[str]
    refused: dict[str, RaterError]


class Publisher:
    def __init__(self, published: Published, directory: Directory) -> None:
        self.dry_run = False  # then this process alone prices by what would be published
        self._published = published
        self._directory = directory
        self._locks: dict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._tried: set[str] = set()  # in a dry run

    async def ensure(self, plan: str) -> None:
        """Publish it if it never was. That is also how the plans of release 1 move over."""
        published = self._published
        if plan not in published.in_force:
            await published.news()
        plan = published.catalog.other_names.get(plan, plan)
        async with self._locks[plan]:
            if plan not in published.in_force and plan not in self._tried:
                plan_file(plan)
                await self._publish(plan, await self.draft(plan), "first use")
        await published.take(plan)

    async def publish_changed(self, plans: Iterable[str] | None = None) -> Changes:
        """Of the published plans and the cost plans, or of these `plans` and those that they name."""
        published, changes = self._published, Changes([], {})
        await published.sync()
        wanted = sorted({*published.in_force, *published.cost_plans} if plans is None else plans)
        for given in wanted:
            plan = published.catalog.other_names.get(given, given)
            try:
                if plan not in published.in_force:
                    await self.ensure(plan)
                elif await self._publish_if_edited(plan):
                    changes.published.append(plan)
            except StoreDownError:
                raise
            except (RaterError, OSError) as error:
                changes.refused[plan] = error if isinstance(error, RaterError) else RaterError(str(error))
            if publication := published.in_force.get(plan):
                wanted += sorted(publication.revision.other_plans.difference(wanted))
        return changes

    async def catch_up(self) -> Changes:
        """What a command does first. The first one also publishes the plans that accounts had before."""
        stored = self._published.stored
        if not self.dry_run and not await stored.has_earlier_plans():
            await self.publish_changed(await self.plans_in_use() - self._published.in_force.keys())
            await stored.note_earlier_plans()
        return await self.publish_changed()

    async def plans_in_use(self) -> set[str]:
        await self._directory.sync()
        return {*self._directory.plans, *self._published.cost_plans}

    async def name_of(self, given: str) -> str:
        """As `Published.name_of`. It also knows a file that was moved by its name and contents."""
        published = self._published
        await published.news()
        plan = published.name_of(given)
        lost = [] if plan in published.in_force else self.lost_namesakes(plan)
        if lost and os.path.isfile(plan):
            digest = (await asyncio.to_thread(read_revision, plan)).digest
            for name in lost:
                seen = published.local.seen(name)
                if digest in (published.in_force[name].revision.digest, seen and seen.digest):
                    published.local.note(name, Seen(source=plan, digest=digest))
                    return name
        return plan

    def lost_namesakes(self, path: str) -> list[str]:
        """The published plans whose file had this name, and is gone."""
        published, name = self._published, os.path.basename(path)
        alike = [plan for plan, each in published.in_force.items() if os.path.basename(each.source) == name]
        return [plan for plan in sorted(alike) if published.source(plan) is None]

    async def draft(self, source: str) -> Draft:
        def read() -> Draft:
            # Taken first, so that an edit meanwhile shows as another change.
            fingerprints = {str(path): fingerprint(path) for path in load_sources(source).paths()}
            with self._published.local.draft() as folder:
                return Draft(
                    source, self._published.local.keep(folder, read_revision(source, folder)), fingerprints
                )

        return await asyncio.to_thread(read)

    async def own_draft(self, plan: str) -> Draft:
        source = self._published.source(plan)
        if source is None:
            raise MissingFileError(f"the file {self._published.in_force[plan].source} is gone.")
        return await self.draft(source)

    async def check(self, plan: str, copy: Copy) -> Tariff:
        """Raises RaterError if these files must not be put in force."""
        catalog = self._published.catalog
        tariff = await asyncio.to_thread(catalog.open_copy, plan, copy)
        now = self._published.in_force.get(plan)
        if now and now.currency != tariff.currency:
            await self.check_currency(plan, tariff)
        return tariff

    async def check_currency(self, plan: str, tariff: Tariff) -> None:
        await self._directory.sync()
        for account in self._directory.accounts.values():
            if account.currency != tariff.currency and plan in plans_of([account]):
                raise ConflictError(
                    f"{plan} is now in {tariff.currency}, and the balance of {account.name} is not. "
                    "Put the plan's currency back, and give new prices a new plan."
                )

    async def publish(self, plan: str, draft: Draft) -> None:
        async with self._locks[plan]:
            await self._publish(plan, draft, "published")

    async def roll_back(self, plan: str, digest: str = "") -> Publication:
        """Put an earlier revision in force: by default, the one that came before this one."""
        published = self._published
        current = published.in_force[plan].revision.digest
        earlier = await published.find(
            plan, digest or _one_before(plan, await published.stored.history(plan))
        )
        if earlier.revision.digest == current:
            raise ConflictError(f"revision {earlier.revision.short} of {plan} is in force already.")
        copy = await published.copy(earlier.revision)
        await self._put_in_force(
            plan, copy, await self.check(plan, copy), published.in_force[plan].source, _ROLLED_BACK
        )
        return earlier

    async def _publish_if_edited(self, plan: str) -> bool:
        published = self._published
        async with self._locks[plan]:
            seen, source = published.local.seen(plan), published.source(plan)
            in_force = published.in_force[plan].revision.digest
            history = set() if seen and seen.digest == in_force else await self._digests(plan)
            # As after a restore, or a failover to a replica that was behind.
            lost = bool(seen and seen.was_published and seen.digest not in {in_force, *history})
            unchanged = await asyncio.to_thread(seen.still_holds, source) if seen and source else False
            if seen and unchanged:
                if seen.problem:
                    raise RaterError(seen.problem)
                if not lost:
                    return False
            draft = await self.own_draft(plan)
            digest = draft.copy.revision.digest
            edited = seen is not None and (lost or digest != seen.digest)
            # An earlier revision that reaches a machine which was behind is a late copy, and no edit.
            if digest == in_force or not edited or digest in history:
                self._note(plan, draft, digest == in_force)
                return False
            try:
                await self._publish(plan, draft, "file changed")
            except (StoreDownError, ConflictError):
                raise
            except RaterError as error:
                # So that a large deck is not compiled again by every command.
                if seen and not self.dry_run:
                    seen.source, seen.fingerprints, seen.problem = (
                        draft.source,
                        draft.fingerprints,
                        str(error),
                    )
                    published.local.note(plan, seen)
                raise
            return True

    async def _digests(self, plan: str) -> set[str]:
        return {each.revision.digest for each in await self._published.stored.history(plan)}

    async def _publish(self, plan: str, draft: Draft, how: str) -> None:
        published, copy = self._published, draft.copy
        tariff = await self.check(plan, copy)
        if self.dry_run:
            self._tried.add(plan)
            await asyncio.to_thread(published.catalog.put_in_force, plan, copy.folder)
            return
        for path, file in zip(copy.paths, copy.revision.files, strict=True):
            await published.stored.upload(path, file.sha256)
        await published.news()
        now = published.in_force.get(plan)
        # Another process may have been first.
        if now is None or (
            how != "first use" and (now.revision.digest, now.source) != (copy.revision.digest, draft.source)
        ):
            await self._put_in_force(plan, copy, tariff, draft.source, how)
        await published.take(plan)
        self._note(plan, draft, published.in_force[plan].revision.digest == copy.revision.digest)
        for other in sorted(copy.revision.other_plans - published.in_force.keys()):
            with suppress(RaterError):  # it is tried again, and reported, where it is used
                await self.ensure(other)

    async def _put_in_force(self, plan: str, copy: Copy, tariff: Tariff, source: str, how: str) -> None:
        now = self._published.in_force.get(plan)
        if now and now.source == source:
            beside = now.beside
        else:
            beside = os.path.relpath(source, self._published.data_dir) if os.path.isabs(source) else ""
        publication = Publication(
            revision=copy.revision,
            currency=tariff.currency,
            source=source,
            beside=beside,
            at_us=now_us(),
            host=socket.gethostname(),
            how=how,
        )
        await self._published.stored.put_in_force(plan, publication)
        before = {"revision": now.revision.short, "source": now.source} if now else {}
        after = {"revision": copy.revision.short, "source": source, "how": how}
        action = "tariff.rollback" if how == _ROLLED_BACK else "tariff.publish"
        await asyncio.to_thread(
            leave_change, Path(self._published.data_dir), new_change(action, plan, before, after)
        )
        await self._published.news()
        await self._published.take(plan)

    def _note(self, plan: str, draft: Draft, was_published: bool) -> None:
        if not self.dry_run:
            seen = Seen(
                source=draft.source,
                digest=draft.copy.revision.digest,
                was_published=was_published,
                fingerprints=draft.fingerprints,
            )
            self._published.local.note(plan, seen)


def _one_before(plan: str, history: list[Publication]) -> str:
    """As undo goes: a revision that was rolled back is not one to return to."""
    digests: list[str] = []
    for each in history:
        digest = each.revision.digest
        if each.how == _ROLLED_BACK and digest in digests:
            while digests[-1] != digest:
                digests.pop()
        elif digests[-1:] != [digest]:
            digests.append(digest)
    if len(digests) < 2:
        raise NotFoundError(f"{plan} has no revision before this one. `rater tariff history` lists them all.")
    return digests[-2]
