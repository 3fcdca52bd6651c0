import asyncio
import os
import threading

import pytest

from rater.web import call_list
from rater.web.limiter import MOST_WAITING
from rater.web.replies import RefusedError
from rater.web.workers import Workers
from tests.support import worker_jobs as jobs
from tests.support.programs import ROOT
from tests.support.waiting import eventually

CALL = {"id": "1", "number": "0612345678", "account": "acme"}


async def test_stuck_searches_hold_up_neither_calls_nor_other_requests(api, monkeypatch):
    await api.add_account(credit="5.00")
    release, search = threading.Event(), api.runtime.archive.search
    monkeypatch.setattr(api.runtime.archive, "search", lambda *given: release.wait() and search(*given))
    searches = [asyncio.create_task(api("GET", "cdrs")) for _ in range(2 + MOST_WAITING + 5)]
    try:
        await eventually(lambda: sum(task.done() for task in searches) == 5, "the surplus to be turned away")
        assert (await api.post("calls/authorise", **CALL))["allowed"]
        await api.post("calls/end", **CALL, seconds=0)
        assert await api.balance() == "5.00"
    finally:
        release.set()
    statuses = [reply.status for reply in await asyncio.gather(*searches)]
    assert (statuses.count(200), statuses.count(429)) == (2 + MOST_WAITING, 5)


async def test_with_the_store_down_requests_get_503_and_emergency_calls_pass(api):
    await api.add_account(credit="5.00")
    await api.runtime.store.redis.shutdown()
    for request in (
        ("GET", "accounts"),
        ("GET", "accounts/acme"),
        ("GET", "calls"),
        ("GET", "accounts/acme/invoices/2026-03"),
        ("POST", "accounts/acme/topups", {"amount": "1.00", "reference": "r"}),
    ):
        reply = await api(*request)
        assert (reply.status, reply.headers["Retry-After"]) == (503, "1"), request
    assert (await api("GET", "/readyz")).status == 503
    assert (await api.post("calls/authorise", **CALL))["reason"] == "store-down"
    assert (await api.post("calls/authorise", **CALL | {"number": "112"}))["allowed"]
    await api.runtime.ledger.revive()
    assert await api.balance() == "5.00"


async def test_a_worker_is_a_process_that_is_replaced_when_it_dies(api, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    workers = Workers(api.runtime.settings)
    try:
        first = await workers.run(jobs.tell_pid)
        assert await workers.run(jobs.tell_pid) == first != os.getpid()
        with pytest.raises(RefusedError, match="ended"):
            await workers.run(jobs.die)
        second = await workers.run(jobs.tell_pid)
    finally:
        await workers.close()
    assert second != first
    with pytest.raises(ProcessLookupError):
        os.kill(second, 0)


async def test_a_busy_daemon_lists_its_calls_once_for_many_consoles(api, monkeypatch):
    monkeypatch.setattr(call_list, "BUSY_CALLS", 2)
    monkeypatch.setattr(call_list, "_CALLS_PER_SECOND_SHARED", 0.001)
    await api.add_account()
    totals = []
    for number in range(3):
        await api.post("calls/authorise", **CALL | {"id": str(number)})
        totals.append((await api.get("calls", limit=1))["total"])
    assert totals == [1, 2, 2]
    assert len((await api.get("calls", limit=10))["calls"]) == 3
