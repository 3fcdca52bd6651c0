"""What a page of accounts costs, as the console asks for it."""

import statistics
import time

from benchmarks.crowd import running_crowd

LIMIT = 50
TURNS = 100


def _queries(names):
    return {
        "The first page": {},
        "A page far on": {"cursor": names[-2 * LIMIT]},
        "A search that all match": {"search": "TOMER"},
        "A search for one name": {"search": names[-7][-7:]},
        "A search that none match": {"search": "rc"},
    }


async def _seconds(crowd, query, wanted):
    began = time.perf_counter()
    page = await crowd.get("accounts", limit=LIMIT, **query)
    seconds = time.perf_counter() - began
    if [each["name"] for each in page["accounts"]] != wanted:
        raise SystemExit(f"the page for {query} is wrong")
    return seconds


def _wanted(names, cursor="", search=""):
    return [name for name in names if name > cursor and search.lower() in name][:LIMIT]


async def row(bench):
    """One page of accounts over the API, with ten times the accounts."""
    count, ratios = bench.size(10_000, 500), []
    async with (
        running_crowd(bench, count, fees=False) as few,
        running_crowd(bench, 10 * count, fees=False) as many,
    ):
        for crowd in (few, many):
            await crowd.periodic_work_done()
            await crowd.idle()
        for label in _queries(few.names):
            queries = [_queries(crowd.names)[label] for crowd in (few, many)]
            asked = [
                (c, query, _wanted(c.names, **query)) for c, query in zip((few, many), queries, strict=True)
            ]
            # They take turns, so that a busy machine slows them alike.
            turns = [[await _seconds(*each) for each in asked] for _ in range(TURNS)]
            small, large = (statistics.median(column) * 1000 for column in zip(*turns, strict=True))
            bench.say(label, f"{small:.2f} ms with {count:,} accounts, {large:.2f} ms with {10 * count:,}")
            ratios.append(large / small)
    bench.judge("A page with ten times the accounts", max(ratios), at_most=bench.FLAT)
