"""Walks all commands and routes: each one that changes something leaves its entry in the history.

A new command or route fails here until it has a step, or is listed as one that needs none.
"""

import asyncio
import re
import shlex
from pathlib import Path

import pytest
from typer.testing import CliRunner

from rater.charging.allowance import first_of_month
from rater.cli.examples import EXAMPLES
from rater.cli.main import _build
from rater.ledger.keys import partition_key
from rater.records.history import HistoryFilter
from rater.runtime.runtime import Runtime
from rater.runtime.settings import load_settings
from rater.units.times import now_us, to_datetime
from rater.web.api import ROUTES
from tests.support.receivers import mail_receiver
from tests.support.runtimes import FIXED, add_account, use, write_plan
from tests.support.web import serving

# They change nothing in the store or the archive. `tariff import` writes a file, which is published later.
LOOKING = {
    "run", "demo", "init", "doctor", "backup", "quote", "rate", "compare", "replay", "margin", "route",
    "reconcile", "audit", "history", "owed", "post-fees", "tariff list", "tariff show", "tariff check",
    "tariff diff", "tariff import", "tariff history", "tariff export", "account show", "account list",
    "account journal", "addon list", "cdr export", "cdr show", "fair-use report", "token list",
}  # fmt: skip
NEEDS_POSTGRES = {"cdr move-archive"}  # tests/billing/test_commands.py looks for its entry
# A switch's calls are no operator's changes, and a reconciliation only looks.
NO_CHANGE = {"/calls/authorise", "/calls/renew", "/calls/end", "/reconciliations"}

MONTH = first_of_month(to_datetime(now_us()).date(), -2)
SHEET = "account,plan\nimported,allbest/per-minute\n"
USAGE = f"id,account,start,number,quantity\nu1,own,{MONTH}T12:00:00Z,{FIXED},60\n"
DECK = "Prefix,Destination,Rate\n31,Netherlands,0.01\n"


class Witness:
    def __init__(self):
        self._known = set()

    async def news(self, runtime):
        await runtime.exporter.drain()
        changes, _ = runtime.archive.history.search(HistoryFilter(), limit=500)
        new = [each for each in changes if each.id not in self._known]
        self._known |= {each.id for each in new}
        return new


def check(news, what, actor, action, **values):
    """`values` are some of those after the change, or pairs of before and after."""
    entries = [each for each in news if each.action == action]
    assert {each.actor for each in entries} == {actor}, (what, news)
    for name, value in values.items():
        found = tuple(_value(side, name) for side in (entries[0].before, entries[0].after))
        assert (found if isinstance(value, tuple) else found[1]) == value, (what, entries[0])


def _value(values, name):
    return next((value for key, value in values.items() if key.rpartition(".")[2] == name), None)


@pytest.fixture
async def mail():
    async with mail_receiver() as receiver:
        yield receiver


async def test_every_command(tmp_path, monkeypatch, mail):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RATER_ACTOR", "anna")
    Path("rater.toml").write_text(
        f'[records]\nstrip_after_days = 1\n[alerts.email]\nhost = "127.0.0.1"\nport = {mail.port}\n'
        'security = "none"\nsender = "rater@example.com"\nto = ["ops@example.com"]\n'
    )
    Path("sheet.csv").write_text(SHEET)
    Path("usage.csv").write_text(USAGE)
    plan = Path(write_plan(tmp_path, "0.10"))
    app, witness, tried = _build(""), Witness(), set()

    async def run(line, status=0):
        done = await asyncio.to_thread(CliRunner().invoke, app, shlex.split(line))
        assert done.exit_code == status, (line, done.output, done.exception)
        tried.add(next(name for name in EXAMPLES if f"{line} ".startswith(f"{name} ")))

    async def step(line, action, status=0, **values):
        await run(line, status)
        await runtime.check_binding()
        check(await witness.news(runtime), line, "cli:anna", action, **values)

    async with Runtime.open(load_settings()) as runtime:
        await step("token add crm --read-only", "token.add", role="read-only")
        await step("token revoke crm", "token.revoke", role=("read-only", None))
        await step("account import sheet.csv", "account.import", plan="allbest/per-minute")
        await step("account plan imported allbest/unlimited", "account.plan", plan="allbest/unlimited")
        await step("account add acme --plan telfort/opmaat", "account.add", plan="telfort/opmaat")
        await step("account set acme --credit-limit 50", "account.change", credit_limit=(None, "50.00"))
        await step("account suspend acme --reason Unpaid", "account.change", suspended=(None, "Unpaid"))
        await step("account resume acme", "account.change", suspended=("Unpaid", None))
        await step("line add acme anna", "line.add", endpoints="anna")
        await step("line set acme anna --bar premium", "line.change", bars=(None, "premium"))
        await step("addon add acme pool --units 2", "addon.add", units="2")
        await step("addon resize acme pool 3", "addon.resize", units="3")
        await step("addon end acme pool --override", "addon.end")
        await step("line end acme anna --override", "line.end")
        await step("account topup acme 25 --reference bank", "payment.topup", balance=("0.00", "25.00"))
        await step("account reverse acme bank", "payment.reversal", balance=("25.00", "0.00"))
        await step("account adjust acme 5 --note Cash", "payment.adjustment", balance="5.00", note="Cash")
        await step("account charge acme 8 --note Phone", "payment.charge", amount="8.00")
        await step("account credit acme 1 --note Outage", "payment.credit", amount="1.00")

        await add_account(runtime, str(plan), "own", start=str(MONTH), email="own@example.org")
        await step("charge usage.csv", "usage.charge", charged="1")
        plan.write_text(plan.read_text().replace('"0.10"', '"0.250"'))
        await step(f"tariff publish {plan}", "tariff.publish")
        await step("rerate --account own", "cdr.rerate", amount=("0.1000", "0.2500"))
        await step(f"tariff rollback {plan}", "tariff.rollback", how="rolled back")
        await step(f"invoice own --month {MONTH:%Y-%m} --close", "invoice.close", state=("draft", "closed"))
        await step(f"invoice own --month {MONTH:%Y-%m} --mail", "invoice.mail", state=(None, "sent"))
        [invoice] = runtime.archive.history.search(HistoryFilter(action="invoice.close"))[0]
        await step(f"credit-note own {invoice.subject} --amount 0.10", "invoice.credit")

        for name in ("heavy", *(f"light{n}" for n in range(5))):
            await add_account(runtime, "allbest/unlimited", name, start=str(MONTH))
        await use(runtime, f"{MONTH}T12:00Z", FIXED, 60_000, "heavy")
        await step("fair-use warn heavy", "fair-use.warn", minutes="1000")
        await step("fair-use restrict heavy", "account.change", bars="national")
        await step("fair-use move heavy --back-bill", "cdr.back-bill", revision=("0", "1"))
        await step("retention", "retention.apply", strip_after_days="1")
        await add_account(runtime, "allbest/per-minute", "trial", start=str(MONTH))
        await step(f"account close trial --at {MONTH} --override", "account.close")
        await step("account erase trial", "account.erase")
        await runtime.store.run([("XGROUP CREATE", partition_key(0, "cdrs"), "erp", 0, "MKSTREAM")])
        await step("cdr readers --forget erp", "reader.forget")

        await run("backup monday.backup")
        redis = runtime.store.redis
        dumps = {key: await redis.dump(key) for key in await redis.keys()}
        await step("account topup acme 500", "payment.topup", amount="500.00")
        await redis.flushall()
        for key, dump in dumps.items():
            await redis.restore(key, 0, dump)
        await step("store accept", "store.accept", status=1)
        await step("store write-off", "store.write-off", amount="500.00")
        await redis.flushall()
        await step("store rebuild", "store.rebuild", accounts="10")

    await run("restore monday.backup --replace")
    async with Runtime.open(load_settings()) as runtime:
        check(await witness.news(runtime), "restore", "cli:anna", "backup.restore")
    assert tried | LOOKING | NEEDS_POSTGRES == EXAMPLES.keys()


async def test_every_route(tmp_path, mail):
    changing = {(each.method, each.path) for each in ROUTES if each.changes and each.path not in NO_CHANGE}
    witness, month = Witness(), f"{MONTH:%Y-%m}"

    async def step(request, action, body=None, **more):
        method, path = request.split()
        reply = await api.ok(method, path, body, **more)
        check(await witness.news(api.runtime), request, "api:admin", action)
        changing.difference_update(
            [
                each
                for each in changing
                if re.fullmatch(re.sub(r"{\w+}", "[^/]+", " ".join(each)), f"{method} /{path}")
            ]
        )
        return reply

    async with serving(tmp_path) as api:
        api.runtime.settings.alerts.email = mail.settings()
        await step("POST imports/accounts", "account.import", data=SHEET)
        await step("POST accounts/imported/plan", "account.plan", {"plan": "allbest/unlimited"})
        await step("POST accounts", "account.add", {"name": "acme", "plan": "telfort/opmaat"})
        await step("PATCH accounts/acme", "account.change", {"credit_limit": "50"})
        await step("POST accounts/acme/lines", "line.add", {"name": "anna"})
        await step("PATCH accounts/acme/lines/anna", "line.change", {"bars": ["premium"]})
        pool = {"addon": "pool", "line": "anna"}
        await step("POST accounts/acme/addons", "addon.add", pool | {"units": 2})
        await step("POST accounts/acme/addons/resize", "addon.resize", pool | {"units": 3})
        await step("POST accounts/acme/addons/end", "addon.end", pool | {"override": True})
        await step("DELETE accounts/acme/lines/anna", "line.end", override="true")
        for kind in ("topup", "adjustment", "charge", "credit"):
            await step(f"POST accounts/acme/{kind}s", f"payment.{kind}", {"amount": "5", "reference": kind})
        await step("POST accounts/acme/reversals", "payment.reversal", {"payment": "topup"})
        await api.post("calls/authorise", id="c1", account="imported", number=FIXED)
        await step("POST calls/api%2Fcalls:c1/hangup", "call.hangup")

        await step("POST tariffs/import", "tariff.publish", data=DECK, name="own", currency="EUR")
        update = {"data": DECK.replace("0.01", "0.02"), "plan": "own.toml", "valid_from": "2026-01-01"}
        await step("POST tariffs/update", "tariff.publish", **update)
        first = (await api.get("tariffs/revisions", plan="own.toml"))["revisions"][-1]["revision"]
        await step("POST tariffs/rollback", "tariff.rollback", {"plan": "own.toml", "revision": first})
        await step("POST tariffs/publish", "tariff.publish", {"plan": "own.toml"})

        record = {"account": "late", "start": f"{MONTH}T12:00:00Z", "number": "0612345678", "quantity": 60}
        await step("POST usage", "usage.charge", {"records": [record]})
        await api.add_account("late", start=str(MONTH), email="late@example.org")
        await step("POST cdrs/rerate", "cdr.rerate", {})
        await step(f"POST months/{month}/close", "invoice.close", {})
        await step(f"POST months/{month}/mail", "invoice.mail", {})
        await api.add_account("other", "peoplefone/fonbox-24m", start=str(MONTH))
        invoice = await step(f"POST accounts/other/invoices/{month}/close", "invoice.close")
        await step(
            "POST accounts/other/credit-notes",
            "invoice.credit",
            {"invoice": invoice["number"], "reference": "r"},
        )
        await api.add_account("trial", start=str(MONTH))
        await step("POST accounts/trial/close", "account.close", {"at": str(MONTH), "override": True})
        await step("POST accounts/trial/erase", "account.erase")
    assert changing == set()
