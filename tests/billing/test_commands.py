"""`rater invoice` and `rater cdr`, run as a user runs them."""

import csv
import json

import pytest
from pypdf import PdfReader

from tests.support.programs import run_rater

USAGE = """account,start,number,quantity
x,2026-03-20T10:00:00+01:00,+48221234567,120
x,2026-04-02T10:00:00+02:00,+48601234567,60
"""


@pytest.fixture
def rater(tmp_path, store):  # with the store running, each command need not start it
    (tmp_path / "rater.toml").write_text('data_dir = "state"\n[invoice]\nname = "Example Telecom"\n')

    def run(line, status=0, stdin=None):
        done = run_rater(*line.split(), cwd=tmp_path, stdin=stdin)
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr
        return done.stderr if status else done.stdout

    run("account add x --plan peoplefone/fonbox-24m --start 2026-03-17")
    return run


def test_from_a_new_account_to_a_closed_invoice(rater, tmp_path):
    assert json.loads(rater("invoice x --month 2026-03 --json"))["total"] == "55.94"
    rater("charge -", stdin=USAGE)
    rater("account add y --plan telfort/opmaat --start 2026-02-01")
    assert "y: account 'y' has something to bill for 2026-02" in rater(
        "invoice --all --month 2026-03 --close --early --out invoices", status=1
    )
    assert "Example Telecom" in (tmp_path / "invoices/2026-03-x.html").read_text()
    [closed] = json.loads(rater("invoice --list --json"))
    assert (closed["account"], closed["total"], closed["number"][-5:]) == ("x", "56.04", "00001")
    rater(f"invoice x --number {closed['number']} --itemise masked --out x.pdf")
    assert "+48221234xxx" in PdfReader(tmp_path / "x.pdf").pages[1].extract_text()
    assert rater("invoice --list").split()[5:8] == ["state", "paid", "due"]
    assert "Add [alerts.email]" in rater("invoice x --month 2026-04 --close --early --mail", status=1)
    assert rater("invoice x --month 2026-04").split()[-2:] == ["Total", "37.81"]


def test_cdrs_are_exported_and_explained(rater):
    rater("charge -", stdin=USAGE)
    [row] = csv.DictReader(rater("cdr export --account x --to 2026-04-01 --status rated").splitlines())
    assert (row["number"], row["amount"]) == ("+48221234567", "0.10")
    assert json.loads(rater("cdr export --from 2026-04-01 --format jsonl"))["amount"] == "0.11"
    explained = rater(f"cdr show {row['id']}")
    assert explained.startswith("0.10 PLN")
    assert "120 s, for 120 s used" in explained
    assert "there is no CDR 'nothing'" in rater("cdr show nothing", status=1)
    assert "--from: 'March' is not a time" in rater("cdr export --from March", status=1)


@pytest.mark.system
def test_the_archive_moves_to_postgresql_with_its_invoices(rater, postgres, tmp_path):
    rater("charge -", stdin=USAGE)
    before = (
        rater("invoice x --month 2026-03 --close --early --json"),
        rater("cdr export"),
        rater("cdr readers"),
    )
    with (tmp_path / "rater.toml").open("a") as settings:
        settings.write(f'[records]\narchive_url = "{postgres.new_database()}"\n')
    rater("cdr move-archive")
    assert (rater("invoice x --month 2026-03 --json"), rater("cdr export"), rater("cdr readers")) == before
    [moved] = json.loads(rater("history --action archive.move --json"))
    assert moved["actor"].startswith("cli:") and moved["after"]["archive"].startswith("PostgreSQL")


def test_a_number_is_rented_until_it_is_taken_off_its_line(rater, tmp_path):
    rent = 'extends = "peoplefone/fonbox-24m"\ncontract.in_advance = false\nnumber_fee.default.monthly = "3"'
    (tmp_path / "rent.toml").write_text(rent)
    rater("account add z --plan rent.toml --start 2026-03-01")
    rater("line add z 1001 --number +48221234567")
    rater("line set z 1001 --number +48221234568 --numbers-at 2026-04-11")
    items = json.loads(rater("invoice z --month 2026-04 --json"))["items"]
    assert [(item["description"], item["amount"]) for item in items if item["kind"] == "addon"] == [
        ("Number +48221234567, 10 of 30 days", "1.00"),
        ("Number +48221234568, 20 of 30 days", "2.00"),
    ]
