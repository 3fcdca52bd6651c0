"""`rater charge` and `rater rerate`, as commands."""

import gzip
from asyncio import to_thread
from pathlib import Path
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from rater.charging.charger import Charger
from rater.monitoring.metrics import Metrics
from rater.offline.rerate import rerate_cdrs
from rater.records.search import CdrFilter
from rater.switch.asterisk.recording import Recording
from rater.switch.settings import SwitchSettings
from rater.units.times import format_time, now_us
from tests.support.installation import Installation
from tests.support.leg_log import LegLog
from tests.support.programs import DATA
from tests.support.runtimes import FIXED, add_account, add_line, all_cdrs, use, write_plan
from tests.support.waiting import eventually

USAGE = """id,account,start,service,number,quantity,roaming
1,acme,2026-03-02T10:00:00+01:00,sms,0612345678,2,
2,acme,2026-03-02T10:00:00+01:00,data,,1048576,BE
3,acme,2026-03-02T11:00:00+01:00,call,0201234567,90,
4,acme,2026-03-02T11:00:00+01:00,call,0201234567,90,
"""


@pytest.fixture
def rater(tmp_path):
    return Installation(tmp_path)


def write(rater, text, name="usage.csv"):
    (rater.folder / name).write_text(text)
    return name


def balance(rater, name="acme"):
    return rater.json("account", "show", name)["balance"]


def test_a_file_is_charged_once_however_often_it_is_fed(rater):
    rater.run("account", "add", "acme", "--plan", "telfort/opmaat", "--start", "2026-01-01")
    assert "would charge 1.09 EUR" in rater.run("charge", write(rater, USAGE), "--dry-run").stderr
    assert [row["amount"] for row in rater.rows("charge", "usage.csv")] == [
        "0.2800",
        "0.4500",
        "0.1800",
        "0.1800",
    ]
    assert "4 charged before" in rater.run("charge", "usage.csv").stderr
    assert rater.rows("charge", write(rater, rater.run("cdr", "export").stdout, "export.csv")) == []
    assert len(rater.rows("charge", write(rater, USAGE.replace("-03-", "-04-"), "same ids.csv"))) == 4
    assert balance(rater) == "-2.18"


def test_a_bad_row_is_named_and_costs_no_other(rater):
    rater.run("account", "add", "acme", "--plan", "allbest/per-minute")
    rows = "start,number,quantity\n2026-03-02T10:00Z,0201234567,ten\n2199-03-02T10:00Z,0201234567,60\n"
    done = rater.attempt(
        "charge", write(rater, rows + "2026-03-02T10:00Z,0201234567,60\n" * 2), "--account", "acme"
    )
    assert done.returncode == 1
    assert "line 2" in done.stderr
    assert "line 3" in done.stderr
    assert balance(rater) == "-0.10"


def test_unrated_and_mispriced_cdrs_are_rerated_with_a_dry_run_and_journal_entries(rater):
    plan = Path(write_plan(rater.folder, "1.00"))
    rows = "start,number,quantity,line\n2026-03-02T10:00Z,0201234567,60,1001\n"
    assert [row["status"] for row in rater.rows("charge", write(rater, rows))] == ["unrated"]
    rater.run("account", "add", "acme", "--plan", plan)
    rater.run("line", "add", "acme", "1001")
    assert [row["amount"] for row in rater.rows("rerate", "--unrated")] == ["1.0000"]

    plan.write_text(plan.read_text().replace('"1.00"', '"0.4"'))
    for flags in (["--dry-run"], []):
        changes = rater.rows("rerate", "--account", "acme", *flags)
        assert [(row["old_amount"], row["difference"]) for row in changes] == [("1.0000", "-0.6000")]
    journal = rater.json("account", "journal", "acme")
    assert [(entry["kind"], entry["balance"]) for entry in journal] == [
        ("correction", "-1.00"),
        ("correction", "-0.40"),
    ]
    assert [(row["account"], row["revision"]) for row in rater.rows("cdr", "export")] == [("acme", "2")]
    assert rater.json("audit")["faults"] == []


async def test_calls_charged_live_are_not_charged_again_from_the_switchs_own_file(runtime, rater):
    for name in ("acme", "globex"):
        await add_account(runtime, "allbest/per-minute", name)
    charger = Charger(runtime.ledger, runtime.payers, runtime.rules, runtime.late, Metrics())
    charger.switches["pbx1"] = SimpleNamespace(now_us=now_us)
    masters = sorted((DATA / "master").glob("*.csv"))
    for master in masters:
        log = LegLog()
        recording = Recording(SwitchSettings(name="pbx1"), log)
        recording.feed(gzip.decompress((DATA / "asterisk" / f"{master.stem}.ami.gz").read_bytes()))
        for leg in log.billed:
            charger.ended(leg)
    await eventually(lambda: not charger.calls, "the calls to be settled")
    await runtime.late.drain()
    assert len(await all_cdrs(runtime)) == 30

    write(rater, "".join(master.read_text(errors="replace") for master in masters) * 2, "Master.csv")
    assert await to_thread(rater.rows, "charge", "Master.csv", "--timezone", "UTC") == []
    # The file is in UTC and the plan is not, so this reads every time an hour early.
    assert "--timezone" in (await to_thread(rater.attempt, "charge", "Master.csv")).stderr
    assert len(await all_cdrs(runtime)) == 30


async def test_the_sum_charged_includes_the_corrections_of_estimates(runtime, rater):
    await add_account(runtime, write_plan(rater.folder, "1.00"))
    minute = await use(runtime, "2026-03-02T10:00Z", FIXED, 60)
    estimate = replace(minute, id="pbx1:1.2", estimated=True)
    await runtime.ledger.do("acme", lambda wallet: wallet.cdrs.append(estimate))
    file = write(rater, f"id,account,start,number,quantity\npbx1:1.2,acme,2026-03-02T10:00Z,{FIXED},180\n")
    for flags in (["--dry-run"], []):
        summary = (await to_thread(rater.run, "charge", file, *flags)).stderr
        assert "1 row: 1 corrected an estimate" in summary
        assert summary.endswith(" 2.00 EUR.\n")


def test_a_switchs_file_is_read_by_the_trunks_in_the_settings_unless_flags_name_others(tmp_path):
    switch = '[[switch]]\nname = "{}"\nsecret = "test-only"\ntrunks = ["{}"]\ntechnical_prefix = "{}"\n'
    rater = Installation(
        tmp_path, more=switch.format("a", "north", "") + switch.format("b", "south", "77") + "port = 5039\n"
    )
    rater.run("account", "add", "acme", "--plan", "allbest/per-minute")
    row = (
        '"acme","1001","0612345678","office","","PJSIP/1001-0000000{0}","PJSIP/{1}-0000001{0}","Dial",'
        '"PJSIP/{2}@{1}","2026-03-02 1{0}:00:00","2026-03-02 1{0}:00:00","2026-03-02 1{0}:01:00",60,60,'
        '"ANSWERED","DOCUMENTATION","1772445600.{0}",""\n'
    )
    calls = [(1, "north", "0611111111"), (2, "south", "770622222222"), (3, "trunk", "0633333333")]
    file = write(rater, "".join(row.format(*call) for call in calls), "Master.csv")
    assert [cdr["number"] for cdr in rater.rows("charge", file)] == ["+31611111111", "+31622222222"]
    assert [cdr["number"] for cdr in rater.rows("charge", file, "--trunks", "trunk")] == ["+31633333333"]


def test_a_rows_identity_is_its_own_cells_not_the_flags(rater):
    for name in ("acme", "globex"):
        rater.run("account", "add", name, "--plan", "telfort/opmaat", "--start", "2026-01-01")
    rater.run("line", "add", "acme", "sim")
    by_line = write(rater, "start,line,service,number,quantity\n2026-03-02T10:00Z,sim,sms,0612345678,1\n")
    assert [len(rater.rows("charge", by_line, *flags)) for flags in ([], ["--account", "acme"])] == [1, 0]
    counted = write(rater, "id,start,service,number,quantity\n1,2026-03-02T00:00Z,data,,1048576\n")
    assert [len(rater.rows("charge", counted, "--account", name)) for name in ("acme", "globex")] == [1, 1]


async def test_a_bundle_whose_counters_are_pruned_does_not_refund_old_calls(runtime):
    await add_account(runtime, "telfort/opmaat", start="2020-01-01")
    await add_line(runtime, "a", "pool")
    await use(runtime, format_time(now_us()), FIXED, 1, line="a")
    await use(runtime, "2020-01-10", FIXED, 6000, line="a")
    outside = await use(runtime, "2020-01-11", FIXED, 6000, line="a")
    assert outside.amount == "12.0000"
    await runtime.ledger.do("acme", lambda wallet: wallet.set_counter("pruned-day", 0))
    await use(runtime, format_time(now_us()), FIXED, 1, line="a")
    assert [new async for _, new, _ in rerate_cdrs(runtime, CdrFilter(), False) if new] == []
