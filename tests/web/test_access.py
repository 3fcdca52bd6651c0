import asyncio
import json
import logging
import re
import stat
import time
from typing import get_args

import pytest

from rater.errors import RaterError
from rater.switch.settings import SwitchSettings, TrunkSettings
from rater.web.access import SESSION_SECONDS
from rater.web.api import ROUTES
from rater.web.tokens import Role, Tokens, find_token
from tests.support.carriers import carrier_plan
from tests.support.programs import run_rater
from tests.support.web import serving

TOP_UP = ("POST", "accounts/acme/topups", {"amount": "1.00", "reference": "r"})


def filled(route):
    return re.sub(r"\{\w+\}", "x", route.path)[1:]


async def log_in(api, token=None, **headers):
    return await api("POST", "/session", {"token": token or api.token}, token="", headers=headers)


async def test_every_route_needs_a_known_token(api):
    for method, path in [("GET", "openapi.json"), *((route.method, filled(route)) for route in ROUTES)]:
        for token in ("", "wrong", api.token[:-1], api.token + "0", api.tokens.all()[0].sha256, "é"):
            reply = await api(method, path, token=token)
            assert (reply.status, reply.headers["WWW-Authenticate"]) == (401, "Bearer"), path


async def test_health_metrics_and_the_login_page_need_no_token(api):
    for path in ("/healthz", "/readyz", "/metrics", "/", "/console/app.js"):
        assert (await api("GET", path, token="")).status == 200


@pytest.mark.parametrize("role", get_args(Role))
async def test_each_kind_of_token_is_let_into_its_own_routes_and_no_other(api, role):
    await api.add_account()
    token = api.tokens.add("holder", role, "acme" if role == "customer" else "")
    table = {("GET", "openapi.json"), *((route.method, filled(route)) for route in ROUTES)}
    own = {("GET", f"my/{path}") for path in ("account", "calls", "quote", "invoices", "invoices/x")}
    allowed = {
        "admin": table - own,
        "read-only": {(method, path) for method, path in table - own if method == "GET"},
        "calls-only": {("POST", f"calls/{step}") for step in ("authorise", "renew", "end")},
        "customer": own,
    }[role]
    statuses = {route: (await api(*route, token=token)).status for route in sorted(table)}
    assert {route for route, status in statuses.items() if status != 403} == allowed
    assert 401 not in statuses.values()

    login = await log_in(api, token)
    assert login.status == (403 if role == "calls-only" else 200)
    if login.status == 200:
        by_cookie = {"token": "", "headers": {"X-CSRF-Token": login.body["csrf"]}}
        assert {route for route in sorted(table) if (await api(*route, **by_cookie)).status != 403} == allowed


async def test_a_calls_only_token_gets_routes_without_their_costs(tmp_path):
    trunk = TrunkSettings(name="a", cost_plan=carrier_plan(tmp_path), address="192.0.2.20")
    async with serving(tmp_path, switch=[SwitchSettings(name="p", kind="kamailio", trunk=[trunk])]) as api:
        await api.add_account()
        token = api.tokens.add("proxy", "calls-only")
        call = {"id": "1", "account": "acme", "number": "0612345678"}
        for path in ("calls/authorise", "calls/renew"):
            [route] = (await api.ok("POST", path, call))["routes"]
            assert route["cost"] == "0.0333"
            hidden = route | {"cost": None, "currency": "", "prefix": ""}
            assert (await api.ok("POST", path, call, token=token))["routes"] == [hidden]


async def test_the_first_token_is_made_once_kept_private_and_never_logged(tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "rater")
    async with serving(tmp_path) as api:
        await log_in(api)
        await api.add_account()
    async with serving(tmp_path) as again:
        assert again.token == api.token
    (made,) = [record for record in caplog.records if "first admin token" in record.message]
    assert made.file == str(api.tokens.first_path)
    assert api.token not in repr([vars(record) for record in caplog.records])
    assert api.token not in api.tokens.path.read_text()
    for path in (api.tokens.path, api.tokens.first_path):
        assert stat.S_IMODE(path.stat().st_mode) == 0o600


async def test_a_malformed_request_does_not_put_its_token_in_the_log(api, caplog):
    reader, writer = await asyncio.open_connection("127.0.0.1", api.url.rpartition(":")[2])
    writer.write(f"GET / HTTP/1.1\r\nHost: x\r\nAuthorization : Bearer {api.token}\r\n\r\n".encode())
    assert b" 400 " in await reader.read()
    writer.close()
    assert api.token not in caplog.text


def test_revoking_every_token_does_not_bring_the_first_one_back(tmp_path):
    tokens = Tokens(tmp_path)
    assert tokens.make_first()
    tokens.revoke("admin")
    assert not tokens.make_first()
    assert not tokens.first_path.exists()


def test_a_token_added_before_the_first_start_does_not_keep_the_first_one_away(tmp_path):
    tokens = Tokens(tmp_path)
    tokens.add("proxy", "calls-only")
    assert tokens.make_first()
    assert {token.name for token in tokens.all()} == {"admin", "proxy"}
    assert find_token(tokens.all(), tokens.first_path.read_text().strip()).role == "admin"
    assert not tokens.make_first()


def test_a_token_named_admin_stands_in_for_the_first_one(tmp_path):
    tokens = Tokens(tmp_path)
    tokens.add("admin", "admin")
    assert not tokens.make_first()


def test_release_1_finds_only_the_roles_that_it_knows_in_the_token_file(tmp_path):
    old = {"name": "desk", "role": "read-only", "sha256": "0" * 64, "created_us": 1}
    tokens = Tokens(tmp_path)
    tokens.path.write_text(json.dumps({"format": 1, "tokens": [old]}))
    tokens.add("proxy", "calls-only")
    tokens.add("anna", "customer", "acme")
    assert not tokens.make_first()
    stored = json.loads(tokens.path.read_text())
    assert (stored["format"], stored["tokens"]) == (1, [old])
    assert [token.name for token in Tokens(tmp_path).all()] == ["desk", "proxy", "anna"]


@pytest.mark.parametrize(
    ("content", "complaint"), [("", "damaged"), ("{", "damaged"), ('{"format":2,"tokens":[]}', "format 2")]
)
def test_an_unreadable_token_file_is_not_overwritten(tmp_path, content, complaint):
    tokens = Tokens(tmp_path)
    tokens.path.write_text(content)
    with pytest.raises(RaterError, match=complaint):
        tokens.add("billing", "admin")
    assert tokens.path.read_text() == content


async def test_nobody_gets_in_while_the_token_file_is_damaged(api):
    await api.get("plans")
    api.tokens.path.write_text("{")
    reply = await api("GET", "plans")
    assert reply.status == 503
    assert str(api.tokens.path.parent) not in reply.body["error"]


async def test_the_token_command_takes_effect_on_a_running_server(api, tmp_path):
    (tmp_path / "rater.toml").write_text('data_dir = "state"\n')

    def token(*words):
        return asyncio.to_thread(run_rater, "token", *words, cwd=tmp_path)

    secret = (await token("add", "grafana", "--read-only")).stdout.strip()
    assert (await api("GET", "plans", token=secret)).status == 200
    listed = json.loads((await token("list", "--json")).stdout)
    assert [(each["name"], each["role"]) for each in listed] == [("admin", "admin"), ("grafana", "read-only")]
    twice = await token("add", "grafana")
    assert (twice.returncode, twice.stdout) == (1, "")
    await token("revoke", "grafana")
    assert (await api("GET", "plans", token=secret)).status == 401


async def test_a_session_cookie_is_hidden_from_scripts_and_other_sites(api):
    cookie = (await log_in(api)).headers["Set-Cookie"]
    assert "HttpOnly" in cookie
    assert "SameSite=Strict" in cookie
    assert api.token not in cookie
    assert "Secure" not in cookie
    assert "Secure" in (await log_in(api, Origin="https://rater.example")).headers["Set-Cookie"]


async def test_a_change_by_cookie_needs_the_sessions_own_csrf_token(api):
    await api.add_account()
    earlier = (await log_in(api)).body["csrf"]
    csrf = (await log_in(api)).body["csrf"]
    for headers in (
        {},
        {"X-CSRF-Token": earlier},
        {"X-CSRF-Token": csrf, "Sec-Fetch-Site": "cross-site"},
        {"X-CSRF-Token": csrf, "Sec-Fetch-Site": "same-site"},
    ):
        assert (await api(*TOP_UP, token="", headers=headers)).status == 403
        assert (await api("DELETE", "/session", token="", headers=headers)).status == 403
    assert await api.balance() == "0.00"
    assert (await api(*TOP_UP, token="", headers={"X-CSRF-Token": csrf})).body["balance"] == "1.00"


async def test_a_form_or_another_site_cannot_log_in(api):
    assert (await api("POST", "/session", token="", data=json.dumps({"token": api.token}))).status == 403
    assert (await log_in(api, **{"Sec-Fetch-Site": "cross-site"})).status == 403
    assert (await log_in(api, "wrong")).status == 401
    assert (await api("GET", "plans", token="")).status == 401


@pytest.mark.parametrize("ending", ["logout", "revoked", "expired"])
async def test_a_session_ends(api, monkeypatch, ending):
    login = await log_in(api, api.tokens.add("desk", "admin"))
    cookie = {"Cookie": login.headers["Set-Cookie"].partition(";")[0]}
    api.http.cookie_jar.clear()
    assert (await api("GET", "plans", token="", headers=cookie)).status == 200
    if ending == "logout":
        await api.ok("DELETE", "/session", token="", headers=cookie | {"X-CSRF-Token": login.body["csrf"]})
    elif ending == "revoked":
        api.tokens.revoke("desk")
        api.tokens.add("desk", "admin")
    else:
        later = time.time() + SESSION_SECONDS + 1
        monkeypatch.setattr(time, "time", lambda: later)
    assert (await api("GET", "plans", token="", headers=cookie)).status == 401


async def test_every_reply_forbids_outside_content_and_framing(api):
    for path in ("/", "plans", "/nothing"):
        headers = (await api("GET", path)).headers
        assert "default-src 'none'" in headers["Content-Security-Policy"]
        assert "frame-ancestors 'none'" in headers["Content-Security-Policy"]
        assert "unsafe" not in headers["Content-Security-Policy"]
        assert headers["X-Content-Type-Options"] == "nosniff"
