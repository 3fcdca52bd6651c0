"""Whether a Redis or Valkey is set up to keep money."""

from collections.abc import AsyncIterator, Iterator
from contextlib import aclosing, suppress
from typing import Any

from msgspec.structs import replace
from redis.asyncio import Redis
from redis.exceptions import ResponseError

from rater.ledger.server import CLIENT_ERRORS, connect
from rater.ledger.settings import StoreSettings
from rater.ledger.store import Store
from rater.ledger.survey import Survey
from rater.ledger.url import read_url, show
from rater.setup.results import Result, passed, warned

_OLDEST_VERSION = (6, 2)  # for ZMSCORE and XTRIM MINID


async def check_store(store: Store, settings: StoreSettings) -> AsyncIterator[Result]:
    """Each primary on its own, and in a cluster each replica, as it may take over."""
    with store.reachable():
        if store.embedded:
            for result in _judge(store.where, await _facts(store.redis)):
                yield result
            return
        url = read_url(settings.url)
        survey = Survey(url, settings.timeout_seconds)
        try:
            view = await survey.view()
        finally:
            await survey.close()
    for endpoint in sorted(view.primaries | view.members):
        try:
            async with aclosing(connect(endpoint, url.server_options, settings.timeout_seconds)) as server:
                facts = await _facts(server)
        except CLIENT_ERRORS as error:
            yield Result("store", "fail", f"{show(endpoint)} cannot be used: {error}", "Start that server.")
            continue
        for result in _judge(show(endpoint), facts):
            yield result
        wanted = settings.wanted_replicas(url.kind)
        if endpoint in view.primaries and (found := facts.get("connected_slaves", wanted)) < wanted:
            detail = f"{show(endpoint)} has {found} of the {wanted} that a failover needs to lose nothing"
            yield warned("replicas", detail, "Start a replica, or lower [store] replicas.")


async def _facts(server: Redis) -> dict[str, Any]:
    """Hosted servers and ACLs often withhold INFO or CONFIG."""
    facts: dict[str, Any] = {}
    with suppress(ResponseError):
        facts |= await server.info()
        facts["appendfsync"] = (await server.config_get("appendfsync")).get("appendfsync")
    return facts


def _judge(where: str, facts: dict[str, Any]) -> Iterator[Result]:
    if "redis_version" not in facts:
        yield passed("store", f"{where} answers")
        mend = "See to it that it has appendonly yes, appendfsync always and maxmemory-policy noeviction."
        yield warned("durability", f"not checked, as {where} does not allow INFO", mend)
        return
    version = str(facts["redis_version"])
    name = f"Valkey {facts['valkey_version']}" if "valkey_version" in facts else f"Redis {version}"
    if tuple(map(int, version.split(".")[:2])) < _OLDEST_VERSION:
        yield Result("store", "fail", f"{name} at {where} is too old", "Use Redis 6.2 or later, or Valkey.")
    else:
        yield passed("store", f"{name} at {where}")
    for result in (_durability(facts), _eviction(facts)):
        yield result if result.level == "ok" else replace(result, detail=f"{where}: {result.detail}")


def _durability(facts: dict[str, Any]) -> Result:
    mend = "Set appendonly yes and appendfsync always: with CONFIG SET first, and then in its settings."
    if not facts.get("aof_enabled"):
        return Result("durability", "fail", "a restart of the store loses charges and top-ups", mend)
    if facts.get("aof_last_write_status", "ok") != "ok":
        return Result("durability", "fail", "the store cannot write its log", "Make room on its disk.")
    if not facts.get("appendfsync"):
        return warned("durability", "it keeps a log; how often that is flushed could not be read", mend)
    if facts["appendfsync"] != "always":
        detail = f"with appendfsync {facts['appendfsync']}, a power cut loses the latest charges"
        return warned("durability", detail, "Set appendfsync always.")
    return passed("durability", "every change is on disk before it is confirmed")


def _eviction(facts: dict[str, Any]) -> Result:
    policy, limit_bytes = facts.get("maxmemory_policy", "unknown"), facts.get("maxmemory", 0)
    if policy != "noeviction":
        detail = f"with maxmemory-policy {policy}, a full store may drop balances"
        harmful = limit_bytes and policy.startswith("allkeys")
        return Result(
            "eviction", "fail" if harmful else "warning", detail, "Set maxmemory-policy noeviction."
        )
    if limit_bytes and facts["used_memory"] * 5 > limit_bytes * 4:
        detail = f"{facts['used_memory'] * 100 // limit_bytes}% of maxmemory is used"
        return warned("eviction", detail, "Raise maxmemory: calls cannot be charged in a full store.")
    return passed("eviction", "nothing is ever evicted")
