"""Processes for work that keeps Python busy, such as a long invoice.

A thread would not do: while it holds the interpreter, every call waits. A process takes one job at a time on
standard input, and ends when that closes, which also the daemon's death does.
"""

import asyncio
import os
import pickle
import signal
import sys
import traceback
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeVar

from rater.errors import RaterError
from rater.ledger.history import acting_as, current_actor
from rater.runtime.runtime import Runtime
from rater.runtime.settings import Settings
from rater.web.limiter import Limiter
from rater.web.replies import RefusedError

T = TypeVar("T")
Job = Callable[[Runtime], Awaitable[T]]

_PROCESSES = 2
_JOB_SECONDS = 900
_LENGTH_BYTES = 8


class Workers:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._limiter = Limiter("long jobs", _PROCESSES)
        self._idle: list[asyncio.subprocess.Process] = []

    async def run(self, job: Job[T]) -> T:
        """`job` gets a Runtime of its own. It and its result must be fit to pickle."""
        async with self._limiter.turn():
            child = await self._child()
            try:
                async with asyncio.timeout(_JOB_SECONDS):
                    outcome: T | Exception = await _ask(
                        child, pickle.dumps((self._settings, job, current_actor()))
                    )
            except BaseException as error:
                await _end(child)
                if isinstance(error, asyncio.IncompleteReadError | OSError):
                    message = "the worker process ended, or took too long. Try again."
                    raise RefusedError("unavailable", message) from None
                raise
            self._idle.append(child)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    async def close(self) -> None:
        while self._idle:
            await _end(self._idle.pop())

    async def _child(self) -> asyncio.subprocess.Process:
        while self._idle:
            if (child := self._idle.pop()).returncode is None:
                return child
        pipe = asyncio.subprocess.PIPE
        return await asyncio.create_subprocess_exec(
            sys.executable, "-P", "-m", __name__, stdin=pipe, stdout=pipe, start_new_session=True
        )


async def _ask(child: asyncio.subprocess.Process, question: bytes) -> Any:
    if child.stdin is None or child.stdout is None:
        raise BrokenPipeError
    child.stdin.write(question)
    await child.stdin.drain()
    length = int.from_bytes(await child.stdout.readexactly(_LENGTH_BYTES))
    return pickle.loads(await child.stdout.readexactly(length))


async def _end(child: asyncio.subprocess.Process) -> None:
    # Safe at any moment: closing a month is one transaction.
    with suppress(ProcessLookupError):
        child.kill()
    await child.wait()


async def _do(settings: Settings, job: Job[object], actor: str) -> object:
    try:
        async with Runtime.open(settings) as runtime:
            with acting_as(actor):
                return await job(runtime)
    except RaterError as error:
        return error
    except Exception:
        return RuntimeError(traceback.format_exc())


def _main() -> None:
    os.nice(10)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    with suppress(EOFError, BrokenPipeError):
        while True:
            answer = pickle.dumps(asyncio.run(_do(*pickle.load(sys.stdin.buffer))))
            answers.write(len(answer).to_bytes(_LENGTH_BYTES) + answer)
            answers.flush()


if __name__ == "__main__":
    _main()
