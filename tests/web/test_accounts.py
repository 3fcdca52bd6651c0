import asyncio
from pathlib import Path
from urllib.parse import quote

from yarl import URL

from tests.support.runtimes import add_account, write_plan

MINUTE = {"number": "0612345678", "quantity": 60}


async def test_a_quote_gives_the_list_price_and_its_reasons(api):
    # 0.0765 to start and 0.069 a minute, rounded up to the cent.
    found = await api.get("quote", plan="allbest/per-minute", number="0612345678", quantity=185)
    assert (found["amount"], found["number"], found["increment"]) == ("0.29", "+31612345678", "1/1")


async def test_a_plus_that_was_not_escaped_is_still_a_plus(api):
    path = "quote?plan=allbest/per-minute&quantity=60&number=+4930123456&at="
    for at, meant in (
        ("2026-03-17T14:05:00+02:00", "13:05"),
        ("2026-03-17T14:05:00.5+02:00", "13:05"),
        ("2026-03-17%2014:05+0200", "13:05"),
        ("2026-03-17%2014:05", "14:05"),
    ):
        url = URL(f"{api.url}/api/v1/{path}{at}", encoded=True)
        async with api.http.get(url, headers={"Authorization": f"Bearer {api.token}"}) as reply:
            found = await reply.json()
        assert (found["number"], found["at"]) == ("+4930123456", f"2026-03-17T{meant}:00+01:00")


async def test_a_number_with_no_price_is_not_quoted_as_free(api):
    reply = await api("GET", "quote", plan="allbest/per-minute", number="+999123", quantity=60)
    assert (reply.status, reply.body["code"]) == (422, "no-price")


async def test_a_request_can_name_only_tariff_files_in_the_folder_or_in_use(api, tmp_path):
    folder = tmp_path / "tariffs"
    folder.mkdir()
    inside, outside = Path(write_plan(folder, "0.10")), Path(write_plan(tmp_path, "0.20"))
    for plan in (inside.name, str(inside)):
        assert (await api.get("quote", plan=plan, **MINUTE))["amount"] == "0.1000"
    for plan in (
        str(outside),
        f"../{outside.name}",
        f"{folder}/../{outside.name}",
        str(api.tokens.path),
        ".",
    ):
        assert (await api("GET", "quote", plan=plan, **MINUTE)).fault == (400, "plan")
        assert (await api("POST", "accounts", {"name": "a", "plan": plan})).fault == (400, "plan")
        assert (await api("POST", "accounts/a/plan", {"plan": plan})).fault == (400, "plan")
    await add_account(api.runtime, str(outside))
    await api.runtime.directory.sync()
    assert (await api.get("quote", plan=str(outside), **MINUTE))["amount"] == "0.2000"
    assert (await api.get("plans"))["plans"][-2:] == [inside.name, str(outside)]


async def test_a_plan_change_prices_only_what_comes_after_it(api):
    await api.add_account()
    await api.post("accounts/acme/plan", plan="allbest/unlimited", start="2026-04-01")
    before = await api.get("quote", account="acme", at="2026-03-31T23:59", **MINUTE)
    after = await api.get("quote", account="acme", at="2026-04-01T00:00", **MINUTE)
    assert (before["amount"], after["amount"]) == ("0.15", "0.00")


async def test_accounts_come_in_pages_and_can_be_searched(api):
    for name in ("delta", "Alpha", "beta", "gamma", "pi"):
        await api.add_account(name)
    pages, cursor = [], ""
    while cursor is not None:
        page = await api.get("accounts", limit=2, search="A", cursor=cursor)
        pages.append([account["name"] for account in page["accounts"]])
        cursor = page["cursor"]
    assert pages == [["Alpha", "beta"], ["delta", "gamma"]]


async def test_any_name_that_can_be_added_can_be_addressed(api):
    for name in ("a/b", "{x}", "50%25", "Müller & Söhne", "a?b#c", "<b>"):
        await api.add_account(name)
        assert (await api.get(f"accounts/{quote(name, safe='')}"))["name"] == name
    assert (await api("POST", "accounts", {"name": "a/b", "plan": "allbest/unlimited"})).status == 409


async def test_a_patch_leaves_what_it_does_not_name_and_null_removes_a_limit(api):
    await api.add_account(credit_limit="50.00", max_calls=2)
    account = await api.ok("PATCH", "accounts/acme", {"credit_limit": None, "bars": ["international"]})
    assert (account["credit_limit"], account["max_calls"], account["bars"]) == (None, 2, ["international"])


async def test_lines_and_addons_fill_the_bundle_that_usage_draws_on(api):
    await api.add_account(plan="telfort/opmaat")
    await api.post("accounts/acme/lines", name="anna", numbers=["0611111111"])
    await api.post("accounts/acme/addons", addon="pool", line="anna", units=2)
    await api.use({"line": "anna", "start": "2026-01-10T12:00:00Z", "quantity": 90})
    (pool,) = (await api.get("accounts/acme", at="2026-01-20"))["bundles"]
    assert (pool["size"], pool["used"]) == (200 * 60, 90)

    account = await api.post("accounts/acme/addons/resize", addon="pool", line="anna", units=5)
    assert [addon["units"] for addon in account["lines"][0]["addons"]] == [5]
    account = await api.ok("PATCH", "accounts/acme/lines/anna", {"bars": ["all"]})
    assert account["lines"][0]["bars"] == ["all"]
    account = await api.post("accounts/acme/addons/end", addon="pool", line="anna", override=True)
    assert all(addon["end"] for addon in account["lines"][0]["addons"])
    account = await api.ok("DELETE", "accounts/acme/lines/anna", override="true")
    assert account["lines"][0]["end"]


async def test_a_bundle_is_bought_once_for_each_key(api):
    await api.add_account(plan="telfort/opmaat", credit="10.00")
    await api.post("accounts/acme/lines", name="anna")
    for _ in range(2):
        key = {"Idempotency-Key": "trip"}
        await api.ok("POST", "accounts/acme/addons", {"addon": "bel-weekbundel"}, headers=key)
    assert await api.balance() == "6.00"


async def test_a_top_up_counts_once_however_often_it_is_sent(api):
    await api.add_account()
    path, key = "accounts/acme/topups", {"Idempotency-Key": "pay-1"}
    receipts = await asyncio.gather(
        *(api.ok("POST", path, {"amount": "12.50"}, headers=key) for _ in range(10)),
        api.post(path, amount="12.50", reference="pay-1"),
    )
    assert [receipt["repeated"] for receipt in receipts].count(False) == 1
    assert (await api("POST", path, {"amount": "13.00"}, headers=key)).status == 409
    await api.post("accounts/acme/adjustments", amount="-2.25", reference="fix", note="typo")
    await api.runtime.exporter.drain()
    entries = (await api.get("accounts/acme/journal"))["entries"]
    assert [(entry["kind"], entry["amount"], entry["balance"]) for entry in entries] == [
        ("adjustment", "-2.25", "10.25"),
        ("topup", "12.50", "12.50"),
    ]
