"""Who changed what, from the API, the console and the command line."""

import asyncio
import json
from urllib.parse import quote

import msgspec

from rater.ledger.keys import partition_key, partition_of
from tests.support.deployments import on_every_deployment
from tests.support.programs import run_rater

pytestmark = on_every_deployment


async def history(api, **query):
    await api.runtime.exporter.drain()
    return (await api.get("history", **query))["changes"][::-1]


async def test_each_change_is_kept_once_with_who_made_it_and_the_values(api):
    api.token = api.tokens.add("billing", "admin")
    await api.add_account(credit="10.00")
    await api.post("accounts/acme/topups", amount="10.00", reference="first")  # a repeat
    await api.ok("PATCH", "accounts/acme", {"credit_limit": "5"})
    assert (await api("PATCH", "accounts/acme", {"credit_limit": "x"})).status == 400
    await api.post("accounts/acme/lines", name="anna")
    csrf = (await api.ok("POST", "/session", {"token": api.token}, token=""))["csrf"]
    await api.ok("PATCH", "accounts/acme", {"credit_limit": "7"}, token="", headers={"X-CSRF-Token": csrf})
    await api.post("accounts/acme/charges", amount="2.00", reference="visit")
    await api.post("calls/authorise", id="c1", account="acme", number="0612345678")
    (call,) = (await api.get("calls"))["calls"]
    await api.post(f"calls/{quote(call['id'], safe='')}/hangup")
    invoice = await api.post("accounts/acme/invoices/2026-01/close")
    await api.post("accounts/acme/credit-notes", invoice=invoice["number"], amount="1.00", reference="r")
    await api.post("accounts/acme/close", dry_run=True, override=True)
    assert (await api.post("accounts/acme/close", override=True))["lines"] == ["anna"]

    changes = await history(api, account="acme")
    assert [each["action"] for each in changes] == [
        "account.add", "payment.topup", "account.change", "line.add", "account.change", "payment.charge",
        "call.hangup", "invoice.close", "invoice.credit", "account.close",
    ]  # fmt: skip
    assert [each["actor"] for each in changes] == ["api:billing"] * 4 + ["console:billing"] + [
        "api:billing"
    ] * 5
    assert [(each["before"], each["after"]) for each in (changes[1], changes[2], changes[4])] == [
        ({"balance": "0.00"}, {"balance": "10.00", "amount": "10.00"}),
        ({}, {"credit_limit": "5.00"}),
        ({"credit_limit": "5.00"}, {"credit_limit": "7.00"}),
    ]
    assert changes[3]["after"]["lines.anna.endpoints"] == "anna"
    others = [(each["action"], each["subject"]) for each in await history(api, account="")]
    assert others == [
        ("token.add", "admin"),
        ("token.add", "billing"),
        ("tariff.publish", "allbest/per-minute"),
    ]
    page = await api.get("accounts/acme/journal", actor="billing", kind="topup")
    assert [(each["reference"], each["actor"]) for each in page["entries"]] == [("first", "api:billing")]
    assert (await api.get("accounts/acme/journal", actor="admin"))["entries"] == []

    # A reader that was written for release 1 finds its field in every entry of the stream.
    class Entry(msgspec.Struct, array_like=True):
        account: str
        seq: int

    (stream,) = await api.runtime.store.run(
        [("XRANGE", partition_key(partition_of("acme"), "journal"), "-", "+")]
    )
    numbers = [
        e.seq for _, fields in stream for e in msgspec.msgpack.decode(fields[b"entries"], type=list[Entry])
    ]
    assert numbers == list(range(1, max(numbers) + 1))


async def test_usage_is_kept_once_for_each_request_that_charged_some(api):
    await api.add_account()
    api.token = api.tokens.add("smsc", "admin")
    record = {"account": "acme", "start": "2026-03-17T12:00:00Z", "number": "0612345678", "quantity": 60}
    await api.post("usage", records=[record], dry_run=True)
    for _ in range(2):
        await api.use({}, {"number": "0201234567"}, {"account": "nobody"})
    assert [(each["actor"], each["after"]) for each in await history(api, action="usage.charge")] == [
        ("api:smsc", {"charged": "2", "unrated": "1"})
    ]


async def test_commands_name_their_user_and_the_api_erases_what_they_closed(api, tmp_path, deployment):
    (tmp_path / "rater.toml").write_text('data_dir = "state"\n' + deployment.toml())

    async def run(*words):
        done = await asyncio.to_thread(run_rater, *words, cwd=tmp_path, env={"SUDO_USER": "anna"})
        assert done.returncode == 0, done.stderr
        return done.stdout

    await api.add_account(start="2099-01-01", email="a@example.org")
    await api.post("accounts", name="trial", plan="allbest/per-minute", email="t@example.org")
    await run("token", "add", "crm", "--read-only")
    await run("account", "close", "trial", "--at", "2026-01-01", "--override")
    changes = json.loads(await run("history", "--actor", "anna", "--json"))
    assert [(each["actor"], each["action"]) for each in changes] == [
        ("cli:anna", "token.add"),
        ("cli:anna", "account.close"),
    ]
    assert (await api("POST", "accounts/acme/erase")).status == 409
    assert (await api.post("accounts/trial/erase"))["details"] == ["email"]
    assert (await api.get("accounts/trial"))["email"] == ""
    assert [each["account"] for each in await history(api, containing="example.org")] == ["acme"]
    assert (await history(api))[-1]["actor"] == "api:admin"
