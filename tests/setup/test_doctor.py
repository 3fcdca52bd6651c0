import json
from pathlib import Path

import pytest

from rater.demo.asterisk import SimulatedAsterisk
from rater.ledger.embedded import server_program
from rater.runtime.runtime import Runtime
from rater.runtime.settings import HttpSettings, load_settings
from rater.setup.doctor import examine
from tests.support.freeswitch import SimulatedFreeSwitch
from tests.support.programs import free_port
from tests.support.receivers import mail_receiver, web_receiver
from tests.support.redis_groups import Cluster
from tests.support.redis_servers import DURABLE, RedisServer
from tests.support.runtimes import add_account, write_plan
from tests.support.sites import Site
from tests.support.waiting import eventually
from tests.support.web import serving

NO_HTTP = '[http]\nlisten = ""\n'


async def results(path, text=None, test_alert=False):
    if text is not None:
        path.write_text(text)
    found = [result async for result in examine(path, test_alert)]
    assert all(result.mend for result in found if result.level in ("warning", "fail")), found
    return {result.check: result for result in found}


def levels(found, *checks):
    return [found[check].level for check in checks]


def test_warnings_alone_give_status_0_and_a_failure_1(rater, tmp_path):
    (tmp_path / "rater.toml").write_text(f'[http]\nlisten = "127.0.0.1:{free_port()}"\n')
    fresh = rater("doctor", "--json")
    found = {result["check"]: result["level"] for result in json.loads(fresh.stdout)}
    assert fresh.exit_code == 0
    assert [found[check] for check in ("store", "durability", "eviction", "archive")] == ["ok"] * 4
    assert [found[check] for check in ("accounts", "switch", "alerts", "daemon")] == ["warning"] * 4

    (tmp_path / "rater.toml").write_text("datadir = 1\n")
    broken = rater("doctor")
    assert broken.exit_code == 1
    assert "FAIL" in broken.stdout
    assert "-> Did you mean 'data_dir'?" in broken.stdout


async def test_it_goes_on_past_every_failure(tmp_path):
    closed = f"127.0.0.1:{free_port()}"
    (tmp_path / "state" / "archive.sqlite").mkdir(parents=True)
    (tmp_path / "state" / "cdrs").write_text("a file, where the folder should be")
    found = await results(
        tmp_path / "rater.toml",
        f'[store]\nurl = "redis://:test-only@{closed}"\n[http]\nlisten = "{closed}"\n'
        f'[[switch]]\nname = "a"\nport = {free_port()}\nsecret = "test-only"\n'
        f'[[alerts.webhook]]\nurl = "http://{closed}/test-only"\nsecret = "test-only"\n',
    )
    assert set(levels(found, "CDR files", "archive", "store", "a login", "webhook:default")) == {"fail"}
    assert levels(found, "tariffs", "daemon") == ["warning", "warning"]
    assert "test-only" not in repr(found)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, ["ok", "ok"]),
        ({"appendonly": "no"}, ["fail", "ok"]),
        ({"appendfsync": "everysec"}, ["warning", "ok"]),
        ({"maxmemory": "1gb", "maxmemory-policy": "allkeys-lru"}, ["ok", "fail"]),
        ({"user": "default on nopass ~* +@all -config"}, ["warning", "ok"]),
    ],
)
async def test_a_store_that_can_lose_money_is_named(tmp_path, options, expected):
    with RedisServer(server_program(), tmp_path / "r", DURABLE | options) as server:
        found = await results(
            tmp_path / "rater.toml", f'{NO_HTTP}[store]\nurl = "redis://{server.address}"\n'
        )
    assert levels(found, "durability", "eviction") == expected


async def test_a_broken_tariff_is_named_with_its_account(tmp_path):
    path, plan = tmp_path / "rater.toml", Path(write_plan(tmp_path, "0.10"))
    path.write_text(NO_HTTP)
    async with Runtime.open(load_settings(path)) as runtime:
        await add_account(runtime, str(plan))
    good = plan.read_text()
    assert (await results(path))["tariff"].level == "ok"
    for text, cause in [
        (good.replace("0.10", "ten"), "per_minute"),
        (good.replace("EUR", "USD"), "now in USD"),
    ]:
        plan.write_text(text)
        tariff = (await results(path))["tariff"]
        assert (tariff.level, "acme" in tariff.detail, cause in tariff.detail) == ("fail", True, True)


async def test_channels_get_an_alert_only_when_that_is_asked_for(tmp_path):
    async with web_receiver() as hook, mail_receiver() as mail:
        text = (
            f'{NO_HTTP}[[alerts.webhook]]\nurl = "{hook.url}"\nsecret = "s"\nkinds = ["cap"]\n'
            f'[alerts.email]\nhost = "127.0.0.1"\nport = {mail.port}\nsecurity = "none"\n'
            'sender = "r@example.com"\nto = ["ops@example.com"]\ncustomer_kinds = ["cap"]\n'
        )
        for send, count in [(False, 0), (True, 1)]:
            found = await results(tmp_path / "rater.toml", text, send)
            assert set(levels(found, "webhook:default", "email:ops@example.com", "customer-email")) == {"ok"}
            assert len(hook.requests) == len(mail.mails) == count


async def test_a_secret_that_everyone_can_read_is_named(tmp_path):
    path = tmp_path / "rater.toml"
    path.write_text(f'{NO_HTTP}[[switch]]\nname = "a"\nport = {free_port()}\nsecret = "test-only"\n')
    for mode, level in [(0o644, "warning"), (0o640, "ok")]:
        path.chmod(mode)
        assert (await results(path))["settings"].level == level


async def test_it_tells_a_ready_daemon_from_one_without_its_switch(tmp_path):
    pbx = SimulatedFreeSwitch()
    await pbx.start()
    with Site(tmp_path, pbx) as site:
        await site.start()
        assert levels(await results(site.config), "pbx1 login", "daemon") == ["ok", "ok"]
        await pbx.stop()

        async def is_not_ready():
            return not await site.is_ready()

        await eventually(is_not_ready)
        daemon = (await results(site.config))["daemon"]
        await site.stop()
    assert (daemon.level, "not ready" in daemon.detail) == ("fail", True)


async def test_a_check_that_could_not_be_made_does_not_pass(tmp_path):
    pbx = SimulatedAsterisk()
    await pbx.start()
    with Site(tmp_path, pbx, {"trunks": ["DAHDI/*"]}) as site:
        found = await results(site.config)
    await pbx.stop()
    assert levels(found, "pbx1 login", "pbx1 trunks") == ["ok", "skipped"]
    assert "rater cdr export" in found["pbx1 trunks"].mend


async def test_another_program_on_the_daemon_s_port_is_a_failure(tmp_path):
    async with web_receiver() as other:
        found = await results(tmp_path / "rater.toml", f'[http]\nlisten = "{other.url.split("/")[2]}"\n')
    assert (found["daemon"].level, "not rater" in found["daemon"].detail) == ("fail", True)


async def test_in_a_cluster_each_node_is_checked(tmp_path):
    path = tmp_path / "rater.toml"
    with Cluster(server_program(), tmp_path / "c", replicated=False) as cluster:
        careless = cluster.primaries[-1]
        careless.ask("CONFIG", "SET", "appendonly", "no")
        path.write_text(f'{NO_HTTP}[store]\nurl = "{cluster.url}"\ntimeout_seconds = 20\n')
        found = [result async for result in examine(path)]
    [failure] = [result for result in found if result.level == "fail"]
    assert (failure.check, careless.address in failure.detail) == ("durability", True)
    assert [result.check for result in found].count("replicas") == 3


async def test_a_plan_whose_months_are_cut_in_utc_is_named(tmp_path):
    path, plan = tmp_path / "rater.toml", Path(write_plan(tmp_path, "0.10"))
    path.write_text(NO_HTTP)
    async with Runtime.open(load_settings(path)) as runtime:
        await add_account(runtime, str(plan))
    assert "time zone" not in await results(path)
    plan.write_text(plan.read_text().replace('"NL"', '"US"'))
    assert "months are cut in UTC" in (await results(path))["time zone"].detail


async def test_the_customers_address_must_be_served_and_be_theirs_alone(tmp_path):
    async def level(customer_listen):
        text = f'[http]\nlisten = "127.0.0.1:0"\ncustomer_listen = "{customer_listen}"\n'
        found = await results(tmp_path / "rater.toml", text)
        return found["customer page"].level if "customer page" in found else None

    own = f"127.0.0.1:{free_port()}"
    assert [await level(""), await level(own)] == [None, "warning"]
    http = HttpSettings(listen="127.0.0.1:0", customer_listen=own)
    async with serving(tmp_path, http=http) as api, web_receiver() as stranger:
        others = [url.split("/")[2] for url in (api.url, stranger.url)]
        assert [await level(each) for each in (own, *others)] == ["ok", "fail", "fail"]
        api.tokens.add("office", "customer", "acme")
        assert await level("") == "warning"
    same = await results(tmp_path / "rater.toml", f'[http]\nlisten = "{own}"\ncustomer_listen = "{own}"\n')
    assert "the same as `listen`" in same["settings"].detail
