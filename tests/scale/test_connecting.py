"""The forms of `[store] url`, and what is said when it leads nowhere."""

import pytest

from rater.errors import RaterError, StoreDownError
from rater.ledger.settings import StoreSettings
from rater.ledger.store import Store
from rater.ledger.url import read_url
from tests.support.programs import free_port
from tests.support.redis_groups import Pair, Security
from tests.support.redis_servers import RedisServer
from tests.support.sites import Site


@pytest.mark.parametrize(
    ("url", "kind", "endpoints", "database"),
    [
        ("redis://db", "single", [("db", 6379)], 0),
        ("valkey://db:7000/3", "single", [("db", 7000)], 3),
        ("REDIS://[::1]:7000/?db=2", "single", [("::1", 7000)], 2),
        ("unix:///run/my%20redis.sock?db=4", "single", [("/run/my redis.sock", 0)], 4),
        ("redis+sentinel://a,b:5000,a/money/1", "sentinel", [("a", 26379), ("b", 5000)], 1),
        ("rediss+cluster://a:7000,[fd00::2]", "cluster", [("a", 7000), ("fd00::2", 6379)], 0),
    ],
)
def test_the_url_chooses_the_kind_of_store(url, kind, endpoints, database):
    found = read_url(url)
    assert (found.kind, found.endpoints, found.server_options["db"]) == (kind, endpoints, database)


def test_servers_and_sentinels_each_get_their_own_login_and_neither_is_shown():
    found = read_url("rediss+sentinel://me:p%2Fw@d@a,b/money?sentinel_password=s+%26")
    assert (found.server_options["username"], found.server_options["password"]) == ("me", "p/w@d")
    assert found.sentinel_options == {"ssl": True, "ssl_check_hostname": True, "password": "s+&"}
    assert found.where == "rediss+sentinel://a,b/money"


@pytest.mark.parametrize(
    ("url", "mend"),
    [
        ("me:hush@db", "begin it with redis://"),
        ("postgresql://me:hush@db", "begin it with redis://"),
        ("redis://me:123/hush@db", "%2F"),
        ("redis://me:hush?@db", "%3F"),
        ("redis://me:hush#@db", "%23"),
        ("redis://me:hush", "host:port"),
        ("redis://me:hush@", "host:port"),
        ("redis://me:hush@db..example", "host:port"),
        ("redis://me:hush@db:70000", "host:port"),
        ("redis://me:hush@a,b", "several hosts"),
        ("redis://me:hush@db/zero", "must be a number"),
        ("redis+cluster://me:hush@a/1", "A cluster has only that one"),
        ("redis+sentinel://me:hush@a", "the primary's name"),
        ("redis://db?sentinel_password=hush", "does not apply"),
        ("redis://me:hush@db?ssl_ca_certs=/ca.pem", "does not apply"),
        ("rediss://me:hush@db?ssl_ca_certs=ca.pem", "whole path"),
        ("rediss://me:hush@db?ssl_ca_certs=/no/such.pem", "ssl_ca_certs must be readable"),
        ("rediss://me:hush@db?ssl_keyfile=/no/such.pem", "ssl_certfile and ssl_keyfile must be"),
        ("rediss://me:hush@db?ssl_check_hostname=perhaps", "true or false"),
        ("unix://me:hush@redis.sock", "whole path"),
    ],
)
def test_a_wrong_url_is_refused_with_the_mend_and_without_its_password(url, mend):
    with pytest.raises(RaterError, match=mend) as caught:
        read_url(url)
    assert "hush" not in str(caught.value)


@pytest.mark.parametrize("form", ["redis://{}", "redis+sentinel://{}/money", "redis+cluster://{}"])
async def test_a_store_that_is_not_there_is_named_without_its_password(form):
    address = f"127.0.0.1:{free_port()}"
    with pytest.raises(StoreDownError, match=address) as caught:
        await Store.open(StoreSettings(url=form.format(f"me:hush@{address}")), None)
    assert "hush" not in str(caught.value)


async def test_the_embedded_store_does_not_pretend_to_have_replicas(folder):
    with pytest.raises(RaterError, match="the embedded store has none"):
        await Store.open(StoreSettings(replicas=1), folder)


async def test_a_replica_is_refused_even_when_it_holds_the_data(valkey, folder):
    with Pair(valkey, folder) as pair:
        await (await Store.open(StoreSettings(url=pair.url), None)).close()
        pair.primary.ask("WAIT", 1, 10_000)
        with pytest.raises(StoreDownError, match="it is a replica"):
            await Store.open(StoreSettings(url=f"redis://{pair.replica.address}"), None)


@pytest.mark.system
async def test_a_server_with_tls_and_the_least_acl_serves_the_daemon(redis, folder, security, callers):
    with RedisServer(redis, folder / "store", security=security) as server:
        url = security.url("", f"{server.address}/2")
        with Site(folder / "site", callers.switch, store={"url": url}) as site:
            await callers.open_accounts(site)
            await site.start()
            async with callers.calling():
                await callers.each_gets_through()
            await callers.assert_charged_once(site)
            assert server.ask("ACL", "LOG") == []
            assert "test/only" not in site.log()
        for forbidden in (["FLUSHALL"], ["CONFIG", "SET", "appendonly", "no"], ["GET", "another:key"]):
            assert "no permissions" in server.ask("ACL", "DRYRUN", "rater", *forbidden).lower()


@pytest.mark.system
async def test_a_wrong_certificate_name_or_password_is_refused(redis, folder, security):
    (folder / "other").mkdir()
    with RedisServer(redis, folder / "store", security=security) as server:
        url = security.url("", server.address)
        for wrong, why in (
            (Security(folder / "other").url("", server.address), "certificate verify failed"),
            (url.replace("127.0.0.1", "localhost"), "Hostname mismatch"),
            (url.replace("only", "wrong"), "invalid username-password"),
        ):
            with pytest.raises(StoreDownError, match=why):
                await Store.open(StoreSettings(url=wrong), None)
