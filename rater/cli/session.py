"""Running a command's action on the store and archive that the settings name."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

from rater.office.office import Office
from rater.settings import load_settings

T = TypeVar("T")


def in_office(action: Callable[[Office], Awaitable[T]]) -> T:
    settings = load_settings()

    async def run() -> T:
        async with Office.open(settings) as office:
            return await action(office)

    return asyncio.run(run())
