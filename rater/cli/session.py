"""Running a command's action on the store and archive that the settings name."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

from rater.runtime.runtime import Runtime
from rater.runtime.settings import load_settings

T = TypeVar("T")
_PATIENCE_SECONDS = 30


def with_runtime(action: Callable[[Runtime], Awaitable[T]]) -> T:
    settings = load_settings()
    # No call waits for a command, so it can sit out a slow disk.
    settings.store.timeout_seconds = max(settings.store.timeout_seconds, _PATIENCE_SECONDS)

    async def run() -> T:
        async with Runtime.open(settings) as runtime:
            return await action(runtime)

    return asyncio.run(run())
