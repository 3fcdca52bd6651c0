"""Running a command's action on the store and archive that the settings name."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from rater.cli.actor import command_actor
from rater.cli.output import say
from rater.errors import RaterError, StoreDownError
from rater.ledger.history import acting_as
from rater.publishing.publisher import Changes, MissingFileError
from rater.runtime.runtime import Runtime
from rater.runtime.settings import load_settings

T = TypeVar("T")
_PATIENCE_SECONDS = 30


def tell_changes(changes: Changes, dry_run: bool = False) -> None:
    outcome = "this dry run prices by them" if dry_run else "are now published"
    for plan in changes.published:
        say(f"The files of {plan} have changed, and {outcome}.")
    for plan, error in changes.refused.items():
        if not isinstance(error, MissingFileError):  # a machine needs no files of its own
            say(f"Warning: the files of {plan} are not published: {error}")


def with_runtime(action: Callable[[Runtime], Awaitable[T]], publish: bool = True, dry_run: bool = False) -> T:
    """With `publish`, tariff files that were edited are published first. In a dry run they are only tried."""
    settings = load_settings()
    # No call waits for a command, so it can sit out a slow disk.
    settings.store.timeout_seconds = max(settings.store.timeout_seconds, _PATIENCE_SECONDS)

    async def run() -> T:
        async with Runtime.open(settings) as runtime:
            runtime.publisher.dry_run = dry_run
            if publish and not runtime.ledger.outage:
                with suppress(StoreDownError):  # the action may not need that part of the store
                    tell_changes(await runtime.publisher.catch_up(), dry_run)
            result = await action(runtime)
            with suppress(RaterError):  # this machine may have no daemon to do it
                await runtime.exporter.archive_waiting_changes()
            if runtime.ledger.has_written and runtime.is_checked:
                # With no daemon, nothing else would give the archive its copy of the change.
                with suppress(StoreDownError):
                    await runtime.exporter.archive_streams()
            return result

    with acting_as(command_actor()):
        return asyncio.run(run())
