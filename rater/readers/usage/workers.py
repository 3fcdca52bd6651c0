"""Spreads the blocks of a file over the cores, and gives back their results in order."""

import multiprocessing
import os
import signal
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, cycle, islice
from multiprocessing.connection import Connection
from typing import TypeVar

from rater.errors import RaterError

Task = TypeVar("Task")
Result = TypeVar("Result")

MAX_WORKERS = 16  # past this, the one process that reads and writes is the limit
_TASKS_ALONE = 2  # a file this small is done before workers would have started


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, MAX_WORKERS)


def _serve(work: Callable[[Task], Result], pipe: Connection, parents_ends: list[Connection]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # With these closed, the pipe ends when the parent does, however it dies.
    for end in parents_ends:
        end.close()
    try:
        while True:
            task = pipe.recv()
            try:
                pipe.send(work(task))
            except RaterError as error:
                pipe.send(error)
    except (EOFError, ConnectionError):
        return


def _result(pipe: Connection) -> Result:  # type: ignore[type-var]
    try:
        result: Result | RaterError = pipe.recv()
    except (EOFError, ConnectionError):
        raise RaterError(
            "A worker process died, so the output is not complete. Try again with --jobs 1."
        ) from None
    if isinstance(result, RaterError):
        raise result
    return result


def map_in_order(work: Callable[[Task], Result], tasks: Iterable[Task], jobs: int) -> Iterator[Result]:
    """Each worker has one task at a time, which bounds memory. Forking hands them the open tariffs."""
    tasks = iter(tasks)
    yield from map(work, islice(tasks, _TASKS_ALONE) if jobs > 1 else tasks)
    following = list(islice(tasks, 1))
    if not following:
        return
    context = multiprocessing.get_context("fork")
    pipes: list[Connection] = []
    workers = []
    try:
        for _ in range(jobs):
            ours, theirs = context.Pipe()
            pipes.append(ours)
            workers.append(context.Process(target=_serve, args=(work, theirs, pipes), daemon=True))
            workers[-1].start()
            theirs.close()
        busy: deque[Connection] = deque()
        for task, pipe in zip(chain(following, tasks), cycle(pipes)):
            done: list[Result] = [_result(busy.popleft())] if len(busy) == jobs else []
            pipe.send(task)
            busy.append(pipe)
            yield from done
        while busy:
            yield _result(busy.popleft())
    finally:
        for pipe in pipes:
            pipe.close()
        for worker in workers:
            if worker.pid:
                worker.join()
