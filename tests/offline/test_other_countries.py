"""What a plan's country and a switch's incoming rows come to on an account."""

from tests.support.installation import Installation
from tests.support.programs import DATA


def account_on(tmp_path, text, *flags):
    rater = Installation(tmp_path)
    (tmp_path / "plan.toml").write_text(f'currency = "EUR"\nplaces = 2\n{text}')
    rater.run("account", "add", "acme", "--plan", tmp_path / "plan.toml", "--start", "2026-01-01", *flags)
    return rater


def test_a_call_just_after_midnight_in_berlin_is_on_the_new_months_invoice(tmp_path):
    rater = account_on(tmp_path, 'country = "DE"\nrate = [{ to = "DE", per_minute = 1 }]')
    (tmp_path / "usage.csv").write_text("start,number,quantity\n2026-04-01T00:30+02:00,030123456,60\n")
    rater.run("charge", "usage.csv", "--account", "acme")
    totals = [rater.json("invoice", "acme", "--month", month)["total"] for month in ("2026-03", "2026-04")]
    assert totals == ["0.00", "1.00"]


def test_both_legs_of_a_forwarded_paid_number_are_charged_once(tmp_path):
    rates = '{ to = "NL", per_minute = "0.10" }, { direction = "in", per_minute = 1 }'
    rater = account_on(tmp_path, f'country = "NL"\nrate = [{rates}]')
    row = (DATA / "files" / "paid-number-forwarded.csv").read_text().replace("2026-12-20", "2026-03-20")
    (tmp_path / "Master.csv").write_text(row)
    assert "1 row: 2 charged" in rater.run("charge", "Master.csv").stderr
    assert rater.rows("charge", "Master.csv") == []
    assert rater.json("account", "show", "acme")["balance"] == "-1.10"
