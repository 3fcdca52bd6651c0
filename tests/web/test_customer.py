"""What a token made with --account sees, and what it does not."""

import asyncio
import io
import json
import logging

import pytest
from pypdf import PdfReader

from rater.billing.settings import InvoiceSettings
from rater.errors import RaterError
from rater.runtime.settings import HttpSettings
from rater.switch.settings import SwitchSettings, TrunkSettings
from tests.support.carriers import carrier_plan
from tests.support.programs import run_rater
from tests.support.web import Client, serving

RETAIL = """
extends = "_wholesale.toml"
markup_percent = 50
"""
CALL = {"number": "+31612345678"}


@pytest.fixture
async def shop(tmp_path):
    """acme pays 0.15 a minute: half again the 0.10 of the plan that its own extends."""
    (tmp_path / "tariffs").mkdir()
    carrier_plan(tmp_path / "tariffs", "_wholesale", mobile="0.10")
    (tmp_path / "tariffs" / "retail.toml").write_text(RETAIL)
    trunk = TrunkSettings(name="trunk-a", cost_plan=carrier_plan(tmp_path), address="192.0.2.20")
    async with serving(tmp_path, switch=[SwitchSettings(name="pbx1", kind="kamailio", trunk=[trunk])]) as api:
        for name in ("acme", "rival"):
            await api.add_account(name, "retail.toml", start="2026-03-01")
        await api.use(CALL | {"trunk": "trunk-a"}, {"account": "rival", "number": "+31687654321"})
        yield api, api.tokens.add("anna", "customer", "acme")


async def close_march(api, name):
    return (await api.post(f"accounts/{name}/invoices/2026-03/close"))["number"]


async def test_a_customer_sees_its_own_money_and_nothing_of_the_operators(shop, tmp_path):
    api, token = shop
    await api.use({"number": "+4930123456", "start": "2026-03-18T12:00:00Z"})
    number, _ = await close_march(api, "acme"), await close_march(api, "rival")
    await api.ok("PATCH", "accounts/acme", {"suspended": "a fraud, we think"})

    account = await api.get("my/account", token=token)
    assert (account["name"], account["plan"], account["suspended"]) == ("acme", "retail", True)
    assert account["balance"] == await api.balance()
    calls = await api.get("my/calls", token=token)
    assert [(call["number"], call["amount"]) for call in calls["calls"]] == [
        ("+4930123456", None),
        ("+31612345678", "0.1500"),
    ]
    quote = await api.get("my/quote", token=token, quantity=120, **CALL)
    assert (quote["amount"], quote["price"]) == ("0.3000", "0.15 a minute at 30/6")
    invoices = await api.get("my/invoices", token=token)
    assert [(each["number"], each["net"]) for each in invoices["invoices"]] == [(number, "0.15")]
    page = await api.get("my/invoices/2026-03", token=token, format="html")
    pdf = await api("GET", "my/invoices/2026-03", token=token)
    assert "Rater-Warning" not in pdf.headers
    printed = "".join(each.extract_text() for each in PdfReader(io.BytesIO(pdf.body)).pages)
    assert "+31612345678" in page
    assert "+31612345678" in printed
    unpriced = await api("GET", "my/quote", token=token, quantity=60, number="+4930123456")
    assert unpriced.body["code"] == "no-price"

    seen = json.dumps([account, calls, quote, invoices, page, printed, unpriced.body])
    for secret in (
        "rival",
        "87654321",
        "trunk",
        "pbx1",
        "cost",
        "0.0333",
        "markup",
        "fraud",
        ".toml",
        "/tariffs",
    ):
        assert secret not in seen
    assert tmp_path.name not in seen


async def test_a_customer_cannot_tell_another_account_from_none(shop):
    api, token = shop
    theirs = await close_march(api, "rival")

    async def answers(name, number):
        asked = [
            api("GET", f"accounts/{name}", token=token),
            api("GET", "my/calls", token=token, account=name),
            api("GET", "my/invoices/2026-03", token=token, number=number),
        ]
        return [(reply.status, reply.body) for reply in await asyncio.gather(*asked)]

    found = await answers("rival", theirs)
    assert found == await answers("nobody", "1999-1")
    assert [status for status, _ in found] == [403, 400, 404]


async def test_a_draft_is_not_shown_and_a_credit_note_is(shop):
    api, token = shop
    assert (await api("GET", "my/invoices/2026-03", token=token)).status == 404
    number = await close_march(api, "acme")
    await api.post("accounts/acme/credit-notes", invoice=number, reference="r")
    [note] = [each for each in (await api.get("my/invoices", token=token))["invoices"] if each["credits"]]
    page = await api.get(f"my/invoices/{note['month']}", token=token, format="html", number=note["number"])
    assert note["number"] in page


async def test_a_customer_is_told_its_own_mistakes_and_the_log_the_operators(shop, monkeypatch, caplog):
    api, token = shop
    assert (await api("GET", "my/calls", token=token, to="soon")).fault == (400, "to")
    assert (await api("GET", "my/quote", token=token, quantity=1, line="x", **CALL)).fault == (400, "line")
    assert (await api("GET", "my/invoices/March", token=token)).fault == (400, "month")

    def broken(*_):
        raise RaterError("/srv/rater/archive.db is damaged.")

    monkeypatch.setattr(api.runtime.archive, "search", broken)
    reply = await api("GET", "my/calls", token=token)
    assert reply.body["error"] == "this cannot be shown now. Ask your provider."
    assert "/srv/rater" in caplog.records[-1].error


async def test_calls_come_in_pages_and_are_masked_as_on_the_invoice(tmp_path):
    async with serving(tmp_path, invoice=InvoiceSettings(itemise="masked")) as api:
        await api.add_account()
        await api.use({}, {"start": "2026-03-18T12:00:00Z", "number": "0687654321"})
        token = api.tokens.add("anna", "customer", "acme")
        first = await api.get("my/calls", token=token, limit=1)
        second = await api.get("my/calls", token=token, limit=1, cursor=first["cursor"])
    assert [call["number"] for call in first["calls"] + second["calls"]] == ["+31687654xxx", "+31612345xxx"]


async def test_closing_an_account_keeps_its_tokens_and_erasing_ends_them(api):
    await api.add_account()
    token = api.tokens.add("anna", "customer", "acme")
    await api.ok("POST", "/session", {"token": token}, token="")
    await api.post("accounts/acme/close", at="2026-01-02")
    assert (await api.get("my/account", token=token))["end"]
    await api.post("accounts/acme/erase")
    for given in (token, ""):
        assert (await api("GET", "my/account", token=given)).status == 401
    assert await api.get("/session", token="") is None
    assert (await api("POST", "/session", {"token": token}, token="")).status == 401


async def test_the_customers_address_has_no_metrics_and_takes_no_other_token(tmp_path, caplog):
    caplog.set_level(logging.INFO, "rater")
    http = HttpSettings(listen="127.0.0.1:0", customer_listen="127.0.0.1:0")
    async with serving(tmp_path, http=http) as api:
        await api.add_account()
        token = api.tokens.add("anna", "customer", "acme")
        [url] = [record.url for record in caplog.records if "customer's page" in record.message]
        public = Client(api.http, url, api.runtime)
        assert (await public.get("my/account", token=token))["name"] == "acme"
        assert "customer/app.js" in await public.get("/")
        for path in ("/metrics", "/readyz", "openapi.json", "accounts"):
            assert (await public("GET", path)).status == 404
        assert (await public("POST", "/session", {"token": api.token}, token="")).status == 401


async def test_the_command_makes_a_token_only_for_an_account_that_exists(api, tmp_path):
    (tmp_path / "rater.toml").write_text('data_dir = "state"\n')
    await api.add_account()

    def token(*words):
        return asyncio.to_thread(run_rater, "token", *words, cwd=tmp_path)

    made = await token("add", "anna", "--account", "acme")
    assert "customer_listen" in made.stderr
    assert (await api.get("my/account", token=made.stdout.strip()))["name"] == "acme"
    for wrong in ("nobody", ""):
        assert (await token("add", "ben", "--account", wrong)).returncode == 1
    assert [(each.name, each.account) for each in api.tokens.all()] == [("admin", ""), ("anna", "acme")]
