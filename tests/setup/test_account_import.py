from datetime import date

import pytest

from rater.cli.session import with_runtime
from rater.errors import RaterError
from rater.finance import payments
from rater.finance.audit import audit
from rater.ledger.wallet import Wallet
from rater.units.money import format_amount
from rater.units.times import parse_time
from tests.support.programs import ROOT
from tests.support.workbooks import write_workbook

pytestmark = pytest.mark.usefixtures("configured")

EXAMPLE = ROOT / "tests" / "setup" / "accounts.csv"
PLAN = "allbest/per-minute"


def wallets():
    async def read(runtime):
        return {name: await runtime.ledger.do(name, Wallet.copy) for name in await runtime.ledger.names()}

    return with_runtime(read)


def balances():
    return {name: format_amount(wallet.balance_nanos) for name, wallet in wallets().items()}


@pytest.fixture
def load(rater, tmp_path):
    def run(text, *options, encoding="utf-8"):
        (tmp_path / "in.csv").write_bytes(text.encode(encoding))
        return rater("import", "in.csv", "--plan", PLAN, *options)

    return run


def test_the_example_gives_its_accounts_lines_addons_and_balances(rater):
    result = rater("import", EXAMPLE)
    assert [line.split()[0] for line in result.stdout.splitlines()[1:]] == ["2", "3", "4", "5"]
    found = wallets()
    acme, bakery = found["acme"].account, found["Bäckerei Süß"].account
    assert balances() == {"acme": "-12.50", "Bäckerei Süß": "25.00", "kiosk": "0.00"}
    assert (acme.prepaid, acme.credit_limit_nanos, bakery.prepaid) == (False, 250 * 10**9, True)
    assert acme.start_us == parse_time("2026-03-17T00:00+01:00", "start")
    assert [(line.name, line.endpoints, line.numbers, line.kind) for line in acme.lines.values()] == [
        ("anna", ["1001"], ["+31612345678"], "mobile"),
        ("desk", ["1002", "1003"], ["+31201234567"], "fixed"),
    ]
    anna = [(each.addon, each.units, each.start_us) for each in acme.lines["anna"].addons]
    assert anna == [("pool", 3, acme.start_us), ("sms-100", 1, acme.start_us)]
    assert list(bakery.lines) == ["2001"]
    assert with_runtime(audit).faults == []


def test_the_manual_shows_the_example():
    assert EXAMPLE.read_text() in (ROOT / "docs" / "operating.md").read_text()


def test_a_repeat_changes_nothing_even_after_money_has_moved(rater):
    rater("import", EXAMPLE)
    with_runtime(lambda runtime: payments.top_up(runtime, "acme", "12.50"))
    before = {name: (wallet.account, wallet.counters) for name, wallet in wallets().items()}
    result = rater("import", EXAMPLE, "--update")
    assert {name: (wallet.account, wallet.counters) for name, wallet in wallets().items()} == before
    assert "Rows that change nothing: 4." in result.stderr
    assert "differ" not in result.stderr


def test_a_dry_run_shows_the_same_and_stores_nothing(rater):
    dry = rater("import", EXAMPLE, "--dry-run")
    assert wallets() == {}
    assert dry.stdout == rater("import", EXAMPLE).stdout


def test_an_opening_balance_can_only_be_the_first_entry(load):
    load("account\nfresh\nused\n")
    with_runtime(lambda runtime: payments.top_up(runtime, "used", "1"))
    result = load("account,balance\nfresh,5\nused,5\n")
    assert balances() == {"fresh": "5.00", "used": "1.00"}
    assert result.stdout.splitlines()[2].split() == ["3", "used", "none", "balance"]
    load("account,balance\nfresh,7\n", "--update")
    assert balances()["fresh"] == "5.00"


def test_what_is_stored_stays_unless_update_is_given(load):
    load("account,credit_limit,line,extension\nacme,10,desk,1001\n")
    changed = "account,credit_limit,line,extension\nacme,20,desk,1005\nacme,,hall,1002\n"

    def stored():
        acme = wallets()["acme"].account
        return format_amount(acme.credit_limit_nanos), [line.endpoints for line in acme.lines.values()]

    assert "credit_limit, endpoints" in load(changed).stdout
    assert stored() == ("10.00", [["1001"], ["1002"]])
    load(changed, "--update")
    assert stored() == ("20.00", [["1005"], ["1002"]])


def test_every_bad_row_is_named_and_nothing_is_imported(load):
    rows = {
        "good,,5,1001,,": "",
        ",,,1002,,": "the account is empty",
        "b,no/such,,,,": "neither built in nor a file",
        "c,,five,,,": "the balance 'five' is not a number",
        "d,,,1001,,": "the endpoint 1001 is on line 2",
        "good,,,1001,0201234567,": "the line 1001 of good is on line 2",
        "e,,,,3.12E+10,": "lost its last digits",
        "f,telfort/opmaat,,1003,,pol": "Did you mean 'pool'",
        "g,telfort/opmaat,,1004,,bel-weekbundel": "is bought once",
        "h,,5 USD,,,": "the file says USD",
        "i,,5,,,": "",
        "i,,6,,,": "the balance of i is not as on line 12",
        "j,,1e99,,,": "balance",
        "k,,,,,,extra": "the row has 7 cells",
    }
    with pytest.raises(RaterError, match="nothing was imported, as 12 rows") as refusal:
        load("\n".join(["account,plan,balance,extension,number,addons", *rows]))
    said = refusal.value.stderr.splitlines()
    for number, cause in enumerate(rows.values(), 2):
        assert any(f"in.csv, line {number}:" in line and cause in line for line in said) == bool(cause), cause
    assert wallets() == {}


def test_an_extension_of_a_stored_account_cannot_be_given_to_another(load):
    load("account,extension\nacme,1001\n")
    with pytest.raises(RaterError) as refusal:
        load("account,extension\nother,1001\n")
    assert "belongs to line 1001 of acme" in refusal.value.stderr


def test_a_misspelt_limit_is_not_passed_over(load):
    with pytest.raises(RaterError, match="'Credit limt' meant to be credit_limit"):
        load("account,Credit limt\nacme,10\n")
    said = load("account,Credit limt,Remarks\nacme,10,nice\n", "--column", "credit_limit=").stderr
    assert "not used: 'Credit limt', 'Remarks'" in said
    assert "have no credit limit: 1." in said


def test_a_european_spreadsheet_is_read_as_meant(load):
    load(
        "Customers\r\n\r\nCustomer;Billing;Opening balance;Start date;Extension\r\n"
        "Café Noël;Prepaid;€ 1.234,50;17-03-2026;1001,0\r\n",
        encoding="cp1252",
    )
    cafe = wallets()["Café Noël"].account
    assert (balances(), cafe.prepaid, list(cafe.lines)) == ({"Café Noël": "1234.50"}, True, ["1001"])


def test_a_workbook_s_numbers_and_dates_are_read_exactly(rater, tmp_path):
    rows = [
        ["account", "balance", "start", "extension", "number"],
        [4711, 0.1, date(2026, 3, 4), 1001, "+31201234567"],
    ]
    rater("import", write_workbook(tmp_path / "in.xlsx", {"Accounts": rows}), "--plan", "telfort/opmaat")
    account = wallets()["4711"].account
    assert balances() == {"4711": "0.10"}
    assert account.start_us == parse_time("2026-03-04T00:00+01:00", "start")
    assert account.lines["1001"].numbers == ["+31201234567"]


def test_a_row_of_totals_does_not_become_an_account(load):
    said = load("account,balance,extension\nacme,5,\nTotal,6,1001\n# checked,,\n---,,\nTotal:,11,\n").stderr
    assert balances() == {"acme": "5.00", "Total": "6.00"}
    assert [line.split()[1] for line in said.splitlines() if "is left out" in line] == ["4", "5", "6"]
