import csv
import io
from urllib.parse import quote

from pypdf import PdfReader

from rater.rating.cdr import COLUMNS
from tests.support.runtimes import add_account, write_plan


def details_of(result):
    return f"cdrs/{quote(result['cdr']['id'], safe='')}"


async def test_a_usage_record_is_charged_once(api):
    await api.add_account()
    results = await api.use({}, {}, {"account": "nobody"}) + await api.use({})
    assert [each["fate"] for each in results] == ["charged", "charged before", "unrated", "charged before"]
    assert results[2]["cdr"]["amount"] is None
    assert await api.balance() == "-0.15"


async def test_a_dry_run_prices_but_does_not_charge(api):
    await api.add_account()
    record = {"account": "acme", "start": "2026-03-17T12:00:00Z", "number": "0612345678", "quantity": 60}
    (result,) = (await api.post("usage", records=[record], dry_run=True))["results"]
    assert (result["cdr"]["amount"], await api.balance()) == ("0.15", "0.00")


async def test_paging_gives_every_cdr_once_while_new_ones_arrive(api):
    await api.add_account()
    await api.use(*({"quantity": seconds} for seconds in range(1, 8)))
    seen, cursor = [], ""
    while cursor is not None:
        page = await api.get("cdrs", limit=3, cursor=cursor)
        seen += [cdr["quantity"] for cdr in page["cdrs"]]
        cursor = page["cursor"]
        await api.use({"start": "2026-03-18T12:00:00Z", "quantity": 100 + len(seen)})
    assert sorted(seen) == [1, 2, 3, 4, 5, 6, 7]
    assert tuple(page["cdrs"][0]) == COLUMNS


async def test_each_filter_narrows_the_search(api):
    await api.add_account()
    await api.use(
        {"quantity": 1},
        {"quantity": 2, "number": "0201234567", "start": "2026-03-18T00:00:00Z"},
        {"quantity": 3, "account": ""},
    )
    for wanted, quantities in (
        ({"account": "acme"}, [1, 2]),
        ({"account": ""}, [3]),
        ({"account": "' OR 1=1 --"}, []),
        ({"status": "unrated"}, [3]),
        ({"number": "+31 20"}, [2]),
        ({"number": "%"}, []),
        ({"from": "2026-03-18"}, [2]),
        ({"to": "2026-03-18"}, [1, 3]),
        ({"plan": "allbest/unlimited"}, []),
    ):
        assert sorted(cdr["quantity"] for cdr in (await api.get("cdrs", **wanted))["cdrs"]) == quantities


async def test_a_cdr_explains_itself_by_the_revision_that_priced_it(api, tmp_path):
    plan = write_plan(tmp_path, "0.10")
    await add_account(api.runtime, plan)
    (result,) = await api.use({})
    assert (await api.get(details_of(result)))["price"].startswith("0.10 a minute")
    (tmp_path / plan).write_text((tmp_path / plan).read_text().replace("0.10", "0.255"))
    assert (await api.runtime.publisher.publish_changed()).published == [plan]
    details = await api.get(details_of(result))
    assert (details["price"][:13], details["cdr"]["amount"]) == ("0.10 a minute", "0.1000")


async def test_revenue_goes_by_local_day_and_never_mixes_currencies(api):
    await api.add_account()
    await api.add_account("polish", "peoplefone/fonbox-24m")
    await api.use({}, {"start": "2026-03-17T23:30:00Z"}, {"account": "polish", "number": "601234567"})
    euro, zloty = (await api.get("revenue", days=3, until="2026-03-18", zone="Europe/Amsterdam"))[
        "currencies"
    ]
    assert [(day["day"], day["amount"]) for day in euro["days"]] == [
        ("2026-03-16", "0.00"),
        ("2026-03-17", "0.15"),
        ("2026-03-18", "0.15"),
    ]
    assert (euro["amount"], zloty["currency"], zloty["cdrs"]) == ("0.30", "PLN", 1)


async def test_alerts_can_be_read_by_account(api):
    await api.add_account(credit="2.10")
    await api.use({}, {"account": "nobody"})
    assert {alert["kind"] for alert in (await api.get("alerts"))["alerts"]} == {"low-balance", "unrated"}
    assert [alert["kind"] for alert in (await api.get("alerts", account="acme"))["alerts"]] == ["low-balance"]


async def test_invoices_are_shown_closed_once_and_listed(api):
    name = 'Zoë "<b>"'
    await api.add_account(name, "peoplefone/fonbox-24m", start="2026-03-17")
    path = f"accounts/{quote(name)}/invoices"
    draft = await api.get(f"{path}/2026-03")
    assert (draft["status"], draft["total"], draft["calls"]) == ("open", "55.94", [])

    sheet = await api("GET", f"{path}/2026-03", format="csv")
    assert sheet.headers["Content-Disposition"].endswith("''Zo%C3%AB%20%22%3Cb%3E%22-2026-03.csv")
    assert {row["kind"]: row["amount"] for row in csv.DictReader(io.StringIO(sheet.body))}["total"] == "55.94"
    page = await api("GET", f"{path}/2026-03", format="html")
    assert page.body.rstrip().endswith("</html>")
    assert "script-src" not in page.headers["Content-Security-Policy"]

    pdf = await api.get(f"{path}/2026-03", format="pdf", itemise="none")
    assert name in PdfReader(io.BytesIO(pdf)).pages[0].extract_text()
    assert (await api("GET", f"{path}/2026-03", number="2026-00009")).status == 404

    assert (await api("POST", f"{path}/2026-04/close", {"early": True})).status == 409
    closed = [await api.post(f"{path}/2026-{month}/close", early=True) for month in ("03", "03", "04")]
    assert closed[0] == closed[1]
    assert "the law requires your name" in closed[0]["warnings"][0]
    first = await api.get("invoices", limit=1)
    rest = await api.get("invoices", limit=1, cursor=first["cursor"])
    assert [each["total"] for each in first["invoices"] + rest["invoices"]] == ["55.94", "37.70"]
    assert rest["cursor"] is None
    assert (await api("GET", "invoices", month="March")).fault == (400, "month")


async def test_a_message_is_charged_once_also_before_it_is_archived(api):
    await api.add_account(plan="telfort/opmaat")
    record = {"account": "acme", "start": "2026-03-17T12:00:00Z", "number": "0612345678", "quantity": 1}
    replies = [await api.post("usage", records=[record | {"service": "sms"}]) for _ in range(2)]
    assert [reply["results"][0]["fate"] for reply in replies] == ["charged", "charged before"]
