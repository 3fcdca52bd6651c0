import csv
import os
import tracemalloc
from datetime import date, datetime
from decimal import Decimal

import pytest

from rater.cli.file_flags import read_options, usage_options
from rater.errors import RaterError
from rater.pricing.usage import Usage
from rater.rating.cdr import cdr_row
from rater.rating.rate import rate_alone
from rater.readers.sheets import decoding
from rater.readers.sheets.writing import csv_line
from rater.readers.usage.reader import open_usage
from rater.readers.usage.workers import map_in_order
from rater.tariff.catalog import Catalog
from rater.units.times import to_us
from tests.support.file_commands import invoke
from tests.support.programs import DATA, run_rater
from tests.support.workbooks import write_workbook

HEADER = "start,number,quantity\n"
CALL = "2026-04-17T12:00:00Z,+31612345678,65\n"
CASES = list(csv.DictReader((DATA / "prices.csv").read_text().splitlines()))


def test_the_price_cases_are_exact_with_each_rows_own_plan():
    outcome = invoke("rate", DATA / "prices.csv")
    assert outcome.status == 0
    amounts = {id: Decimal(amount) for id, amount in outcome.column("id", "amount")}
    assert amounts == {case["id"]: Decimal(case["expected"]) for case in CASES}


def test_a_row_is_cell_for_cell_the_cdr_of_the_same_usage_rated_alone():
    catalog, expected = Catalog(), []
    for case in CASES:
        fields = {key: case[key] for key in ("number", "service", "direction", "roaming")}
        usage = Usage(to_us(datetime.fromisoformat(case["start"])), quantity=int(case["quantity"]), **fields)
        expected.append(csv_line(cdr_row(rate_alone(case["id"], catalog.get(case["plan"]), usage))))
    assert invoke("rate", DATA / "prices.csv").stdout.splitlines(keepends=True)[1:] == expected


def test_our_own_cdrs_rate_again_to_the_same_file(write):
    first = invoke("rate", DATA / "prices.csv").stdout
    assert invoke("rate", write(first)).stdout == first


@pytest.mark.parametrize(
    "content",
    [
        HEADER + CALL,
        "Calls in April\n\nStart Time;Called Number;Duration\n"
        "17.04.2026 14:00;06-1234 5678;1:05\n;;\nTotal;;65\n",
        "DATE\tTIME\tTO\tDuration (min)\n4/17/2026\t2:00 PM\t+31 (0)6 12345678\t1.08\n".encode("utf-16"),
        "start,answer,dst,duration,billsec\n2026-04-17 13:59:50,2026-04-17 14:00:00,0031612345678,75,65\n",
        "start,number,duration_ms,answer,colour\n1776427200,31612345678,64001,yes,red\n",
        "start,number,quantity,service,direction\n2026-04-17T17:30+0530,0612345678,65.0,Voice,OUT\n",
        '\ufeff{"Start": "2026-04-17T12:00Z", "number": 31612345678, "quantity": 64.123, "x": [1]}\n\n',
    ],
)
def test_a_file_as_people_save_it_gives_the_same_cdr(rate, content):
    outcome = rate(content)
    assert outcome.status == 0, outcome.stderr
    assert outcome.column("number", "answer", "quantity", "amount") == [
        ("+31612345678", "2026-04-17T12:00:00+00:00", "65", "0.65")
    ]


def test_a_workbook_is_read_too(rate, tmp_path):
    rows = [["start", "number", "quantity"], [date(2026, 4, 17), 31612345678, 65]]
    outcome = rate(write_workbook(tmp_path / "usage.xlsx", {"April": rows}), "--timezone", "+03:00")
    assert outcome.column("answer", "amount") == [("2026-04-16T21:00:00+00:00", "0.65")]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("03/04/2026 10:00,0612345678,5", "--date-order"),
        ("2026-04-17,3.16E+10,5", "lost its last digits"),
        ("2026-04-17,0612345678,", "the quantity is empty"),
        ("2026-04-17,0612345678,-5", "negative"),
        ("2026-04-17,0612345678,1e30", "over the limit"),
        ("2026-04-17,,5", "the number is empty"),
        ("0001-01-01,0612345678,5", "from 1970"),
        ('2026-04-17,"0612345678,5', "never closed"),
    ],
)
def test_a_bad_row_is_named_and_fails_the_run_but_costs_no_other(rate, row, cause):
    outcome = rate(f"{HEADER}{CALL}{row}\n{CALL}")
    assert outcome.status == 1
    assert outcome.column("amount") == ["0.65", "0.65"]
    assert "usage.csv, line 3: " in outcome.stderr and cause in outcome.stderr


def test_a_bad_json_line_costs_no_other(rate):
    good = '{"start": "2026-04-17T12:00:00Z", "number": "0612345678", "quantity": 65}\n'
    outcome = rate(f'{good}{{"start": \n{good}{{"x": 1}}\n')
    assert (outcome.status, len(outcome.rows)) == (1, 2)
    assert "line 2: " in outcome.stderr and "line 4: " in outcome.stderr


def test_a_number_with_no_price_is_unrated_and_never_free(rate):
    outcome = rate(HEADER + f"2026-04-17,+3221234567,5\n{CALL}" * 2)
    assert outcome.status == 0 and "2 unrated" in outcome.stderr
    assert outcome.column("status", "amount") == [("unrated", ""), ("rated", "0.65")] * 2


def test_an_sms_is_counted_from_its_text(rate):
    outcome = rate(
        f'start,number,text\n2026-04-17,0612345678,"Hi,\nthere"\n2026-04-17,0612345678,{"ż" * 71}\n'
    )
    assert outcome.column("service", "quantity", "amount") == [("sms", "1", "0.10"), ("sms", "2", "0.20")]


def test_the_plan_flag_wins_over_the_column(rate, write, plan):
    content = f"plan,{HEADER}nobody/none,{CALL}{plan},{CALL},{CALL}"
    assert rate(content).column("amount") == ["0.65"] * 3
    outcome = invoke("rate", write(content))
    assert (outcome.status, len(outcome.rows)) == (1, 1)
    assert "line 2: " in outcome.stderr and "line 4: the row names no plan" in outcome.stderr
    assert "Give --plan" in invoke("rate", write(HEADER + CALL)).stderr


def test_text_from_the_file_cannot_become_a_formula(rate):
    start = "2026-04-17T12:00:00Z"
    outcome = rate(
        f"id,account,line,trunk,caller,{HEADER}=1,@a,-b,+c,=d,{start},004930123456,5\n=2,,,,,{start},=e,5\n"
    )
    assert outcome.column("id", "account", "line", "trunk", "caller", "number", "destination") == [
        ("'=1", "'@a", "'-b", "'+c", "'=d", "+4930123456", "Germany, 100%"),
        ("'=2", "", "", "", "", "'=e", ""),
    ]


def test_workers_keep_the_order_and_find_a_clue_far_ahead(write, plan):
    rows = [f"{id},03/04/2026 12:00,0612345678,{id % 100}\n" for id in range(30_000)]
    rows[20_000] = "20000,never,0612345678,1\n"
    content = f"id,{HEADER}{''.join(rows)}last,25/04/2026 12:00,0612345678,1\n"
    done = run_rater("rate", "-", "--plan", plan, "--jobs", "3", stdin=content)
    cdrs = list(csv.DictReader(done.stdout.splitlines()))
    assert [cdr["id"] for cdr in cdrs] == [*(str(id) for id in range(30_000) if id != 20_000), "last"]
    assert {cdr["answer"][:10] for cdr in cdrs} == {"2026-04-03", "2026-04-25"}
    assert done.returncode == 1 and "standard input, line 20002: " in done.stderr
    assert "30,000 rated for 14850.01 EUR" in done.stderr


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_worker_that_dies_is_not_taken_for_the_end_of_the_file():
    with pytest.raises(RaterError, match="not complete"):
        list(map_in_order(lambda task: os._exit(1) if task == 5 else task, range(10), jobs=2))


def test_memory_does_not_grow_with_the_file(write, monkeypatch):
    monkeypatch.setattr(decoding, "CHUNK_BYTES", 2**13)

    def peak_bytes(rows):
        with open_usage(write(HEADER + CALL * rows), usage_options(read_options(), None)) as file:
            tracemalloc.start()
            try:
                assert sum(1 for _ in file) == rows
                return tracemalloc.get_traced_memory()[1]
            finally:
                tracemalloc.stop()

    assert peak_bytes(10_000) < 1.5 * peak_bytes(1000)
