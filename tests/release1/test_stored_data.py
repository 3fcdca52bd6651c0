"""Release 1's data folder, backup and PostgreSQL archive, in use. The sums follow from tariffs/own.toml."""

import csv
import json

from tests.release1.comparing import api_differences, output_differences
from tests.release1.installation import FROZEN, frozen_json
from tests.release1.questions import metric_labels
from tests.support.waiting import wait_until

FIXED = "0201234567"
NOW = "2026-03-17T11:08:00+01:00"


def charge(site, account, line, quantity, number=FIXED, **usage):
    record = {"account": account, "line": line, "start": NOW, "number": number, "quantity": quantity}
    (result,) = site.api("usage", {"records": [record | usage]})["results"]
    return result["cdr"]["amount"]


def test_accounts_cdrs_prices_and_closed_invoices_read_as_they_did(upgraded, answers):
    assert not [
        difference
        for question, answer in upgraded.first_answers.items()
        for difference in output_differences(question, answers[question], answer)
    ]


def test_the_spooled_call_is_charged_for_its_true_seconds(upgraded):
    cdr = upgraded.cdr_of("spooled")
    assert (cdr["quantity"], cdr["amount"], cdr["estimated"]) == (100, "0.2500", False)
    assert upgraded.balance("spooled") == "19.75"


def test_a_call_that_ended_during_the_upgrade_is_charged_up_to_the_crash(upgraded):
    cdr = upgraded.cdr_of("dropped")
    assert (cdr["billed"], cdr["amount"], cdr["estimated"]) == (120, "0.2000", True)
    assert upgraded.balance("dropped") == "19.80"


def test_a_call_that_is_still_up_keeps_its_reservation_and_is_charged_whole(upgraded):
    assert upgraded.api("accounts/talking")["reserved"] != "0.00"
    upgraded.hang_up_after(upgraded.call_still_up, 400)
    cdr = upgraded.cdr_of("talking")
    assert (cdr["quantity"], cdr["amount"], cdr["estimated"]) == (400, "0.8500", False)
    account = upgraded.api("accounts/talking")
    assert (account["balance"], account["reserved"]) == ("19.15", "0.00")


def test_a_call_over_http_that_is_still_up_can_be_renewed_and_ended(upgraded):
    call = frozen_json("facts.json")["remote"]
    assert upgraded.api("accounts/remote")["reserved"] != "0.00"
    assert upgraded.api("calls/renew", call)["allowed"]
    for _ in range(2):
        upgraded.api("calls/end", call | {"seconds": 350})
    assert upgraded.cdr_of("remote")["amount"] == "0.7500"
    account = upgraded.api("accounts/remote")
    assert (account["balance"], account["reserved"]) == ("19.25", "0.00")


def test_a_prepaid_account_keeps_its_references_its_bought_bundle_and_its_cap(upgraded):
    assert upgraded.api("accounts/prepaid/topups", {"amount": "25", "reference": "bank-1"})["repeated"]
    assert upgraded.request("accounts/prepaid/topups", {"amount": "26", "reference": "bank-1"})[0] == 409
    adjustment = {"amount": "1.50", "reference": "goodwill-1"}
    assert upgraded.api("accounts/prepaid/adjustments", adjustment)["repeated"]
    upgraded.api("accounts/prepaid/addons", {"addon": "week", "line": "1001", "reference": "order-1"})
    # 26.50 paid in, less the bundle at 3.00, ten minutes before it, and 100 MB.
    assert upgraded.balance("prepaid") == "20.50"
    # 10 of the bundle's 30 minutes are left, and 1.00 of the 3.00 that data may cost.
    assert charge(upgraded, "prepaid", "1001", 15 * 60) == "0.5000"
    assert charge(upgraded, "prepaid", "1001", 100 * 2**20, number="", service="data") == "1.0000"
    assert upgraded.balance("prepaid") == "19.00"


def test_rolled_over_minutes_and_a_late_call_reach_the_next_invoice(upgraded):
    # February left 60 minutes, March has 100, and 20 are used.
    assert charge(upgraded, "postpaid", "sim", 150 * 60) == "1.0000"
    path = "accounts/postpaid/invoices/2026-03"
    wait_until(lambda: any(call["amount"] == "1.0000" for call in upgraded.api(path)["calls"]), "the call")
    draft = upgraded.api(path)
    # Two lines, the pool, that call, and 0.50 that came after February was closed.
    assert (draft["net"], draft["total"]) == ("25.50", "30.86")


def test_limits_bars_and_suspensions_hold(upgraded):
    def ask(account, number):
        return upgraded.api("calls/authorise", {"id": account + number, "account": account, "number": number})

    assert ask("limited", "1850")["reason"] == "barred"
    assert ask("suspended", "0301234567")["reason"] == "suspended"
    # 1.70 of the day's 2.00 is spent.
    assert ask("limited", FIXED)["max_seconds"] == 180


def test_usage_that_release_1_charged_is_not_charged_again(upgraded):
    assert not upgraded.rows("charge", FROZEN / "usage.csv")


def test_an_unrated_call_can_still_be_rerated(upgraded):
    upgraded.api("accounts", {"name": "nobody", "plan": "own.toml", "start": "2026-03-01"})
    upgraded.run("rerate", "--unrated")
    assert upgraded.balance("nobody") == "-0.30"


def test_invoice_numbers_go_on_and_a_closed_invoice_keeps_its_number(upgraded):
    assert upgraded.api("accounts/postpaid/invoices/2026-02/close", {})["number"] == "2026-00002"
    assert upgraded.api("accounts/flat/invoices/2026-02/close", {})["number"] == "2026-00005"


def test_a_read_only_token_still_reads_and_only_reads(upgraded):
    token = frozen_json("facts.json")["read_only_token"]
    assert upgraded.request("accounts", token=token)[0] == 200
    assert upgraded.request("accounts/flat/topups", {"amount": "1", "reference": "x"}, token)[0] == 403


def test_the_daily_file_goes_on_with_every_row_under_its_own_titles(upgraded):
    def filed():
        files = (upgraded.folder / "state" / "cdrs").rglob("*.csv")
        return [row for file in files for row in csv.DictReader(file.read_text().splitlines())]

    wait_until(lambda: any(row["account"] == "spooled" for row in filed()), "the CDR in a file")
    rows = [row for row in filed() if row["account"] in ("spooled", "studio")]
    assert not any(None in row or None in row.values() for row in rows)
    assert len({row["id"] for row in rows}) == len(rows)
    assert [row["amount"] for row in rows if row["account"] == "spooled"] == ["0.2500"]


def test_the_audit_is_clean(upgraded):
    assert json.loads(upgraded.run("audit", "--json").stdout)["faults"] == []


def test_no_route_or_field_is_gone_or_changed(upgraded):
    assert not list(api_differences(frozen_json("openapi.json.xz"), upgraded.api("openapi.json")))


def test_no_metric_or_label_is_gone(upgraded):
    now = metric_labels(upgraded)
    old = frozen_json("metrics.json")
    assert not [name for name, labels in old.items() if name not in now or set(labels) - set(now[name])]
