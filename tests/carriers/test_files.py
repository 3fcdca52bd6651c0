"""Costs in the commands that touch no account."""

import json

import pytest

from tests.support.carriers import carrier_plan, invoke, write_settings
from tests.support.programs import ROOT
from tests.support.runtimes import write_plan

INCOMING = '[[rate]]\nname = "Freephone"\ndirection = "in"\nto = "+31800"\nper_minute = "0.06"\n'


def usage(folder, *rows, titles="start,number,quantity,trunk,direction"):
    (folder / "usage.csv").write_text("\n".join([titles, *rows]))
    return folder / "usage.csv"


def test_rate_costs_the_rows_that_name_a_trunk_with_a_cost_plan(tmp_path):
    more = '[[rate]]\nname = "UK"\nto = "+44"\nper_minute = "0.12"\n' + INCOMING
    write_settings(tmp_path, carrier_plan(tmp_path, more=more))
    rows = ["0612345678,61,trunk-a,", "0612345678,61,trunk-b,", "00442079460123,60,trunk-a,"]
    rows += ["004930123456,60,trunk-a,", "08001234,60,trunk-a,in"]
    file = usage(tmp_path, *(f"2026-03-02T10:00Z,{row}" for row in rows))
    outcome = invoke("rate", file, "--plan", write_plan(tmp_path, "0.10"))
    assert outcome.column("amount", "cost", "cost_currency") == [
        ("0.2000", "0.0367", "EUR"),
        ("0.2000", "", ""),
        ("", "0.1200", "EUR"),
        ("", "", ""),
        ("", "0.0600", "EUR"),
    ]
    assert "no price for a call to +4930123456" in outcome.rows[3]["cost_reason"]


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("data_dir = ", "the settings are left aside"),
        (
            '[[switch]]\nname = "s"\nsecret_env = "UNSET"\n'
            '[[switch.trunk]]\nname = "*"\ncost_plan = "no.toml"',
            "no.toml",
        ),
    ],
)
def test_rate_warns_of_settings_that_give_no_costs_and_goes_on(tmp_path, text, warning):
    (tmp_path / "rater.toml").write_text(text)
    file = usage(tmp_path, "2026-03-02T10:00Z,0612345678,61,trunk-a,")
    outcome = invoke("rate", file, "--plan", write_plan(tmp_path, "0.10"))
    assert (outcome.status, outcome.column("amount", "cost")) == (0, [("0.2000", "")])
    assert warning in outcome.stderr


def test_replay_costs_each_leg(tmp_path):
    (tmp_path / "flat.toml").write_text(
        'currency = "EUR"\n[[rate]]\nname = "All"\nto = "any"\nper_call = "0.07"\n'
    )
    write_settings(tmp_path, "flat.toml", trunk="trunk*")
    capture = ROOT / "tests/data/asterisk/answered_callee_hangup.ami.gz"
    outcome = invoke("replay", capture, "--plan", "allbest/per-minute", "--number-format", "e164")
    assert set(outcome.column("cost")) == {"0.0700"}


def test_compare_uses_up_each_lines_bundle_month_by_month_in_order_of_time(tmp_path):
    bundle = (
        '[[rate]]\nname = "Mobile"\nclass = "mobile"\nto = "+316"\nper_minute = "1"\nincrement = "60/60"\n'
    )
    bundle += '[bundle.talk]\ncovers = ["national", "mobile"]\nminutes = 10\n'
    plan = write_plan(tmp_path, "0.10", more=bundle)
    file = usage(
        tmp_path,
        "2026-03-03T10:00Z,0612345678,300,1001",  # 2 minutes are left for it, so it pays 3.00
        "2026-03-02T10:00Z,0201234567,480,1001",
        "2026-03-04T10:00Z,0612345678,600,1002",
        "2026-04-01T10:00Z,0201234567,660,1001",  # 0.10
        titles="start,number,quantity,line",
    )
    outcome = invoke("compare", file, "--plan", plan, "--cost", carrier_plan(tmp_path), "--json")
    total = json.loads(outcome.stdout)["total"]
    # 15 minutes at 0.0333, and 19 at 0.01.
    assert total["cost"]["amount"] == "0.6895"
    assert total["plans"][plan] == {"amount": "3.1000", "unrated": 0, "margin": "2.4105"}
