import csv
import json
import random
from contextlib import closing
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal
from zoneinfo import ZoneInfo

import pytest

from rater.carriers.bills import calls, pairing
from rater.rating.cdr import Cdr, Cost, encode_cdr
from rater.records.archive import Archive
from rater.records.intake import Batch
from rater.records.settings import RecordsSettings
from rater.units.times import to_us
from tests.support.carriers import invoke, write_settings

START = datetime(2026, 3, 2, 9, tzinfo=UTC)
AMSTERDAM = ZoneInfo("Europe/Amsterdam")
# A cent for each started six seconds.
PLAN = 'currency = "EUR"\nplaces = 2\nincrement = "6/6"\n'
PLAN += '[[rate]]\nname = "All"\nto = "any"\nper_minute = "0.10"\n'


def price(seconds):
    return Decimal(-(-seconds // 6)) / 100


@pytest.fixture
def ours(tmp_path):
    (tmp_path / "carrier.toml").write_text(PLAN)
    write_settings(tmp_path, "carrier.toml")
    invoke("audit")  # binds the store to the archive while that is still empty

    def add(made, trunk="trunk-a", **more):
        cdrs = [
            Cdr(
                id=f"{trunk}{at}{more}{n}",
                trunk=trunk,
                number=number,
                answer_us=to_us(at),
                end_us=0,
                quantity=seconds,
                **more,
            )
            for n, (at, number, seconds) in enumerate(made)
        ]
        with closing(Archive(RecordsSettings(), tmp_path / "state")) as archive:
            archive.add(Batch(cdrs=list(map(encode_cdr, cdrs))))
        return made

    return add


def traffic(count, every=timedelta(minutes=7), numbers=10**7):
    dice = random.Random(count)
    return [
        (
            START + n * every,
            f"{dice.choice(['+316', '+3120', '+4930'])}1{dice.randrange(numbers):07}",
            dice.randint(1, 600),
        )
        for n in range(count)
    ]


def check(rows, *flags, titles="Start,Called number,Duration,Cost"):
    with open("bill.csv", "w", newline="") as file:
        csv.writer(file).writerows([titles.split(","), *rows])
    outcome = invoke("reconcile", "bill.csv", "--trunk", "trunk-a", "--json", *flags)
    report = json.loads(outcome.stdout or "{}")
    outcome.report = report
    outcome.groups = {g["group"]: (g["calls"], g["at_stake"]) for g in report.get("groups", ()) if g["calls"]}
    return outcome


def billed(made, time=datetime.isoformat, number=str):
    return [[time(at), number(to), seconds, price(seconds)] for at, to, seconds in made]


def local(zone, late=0):
    return lambda at: f"{at.astimezone(zone) + timedelta(seconds=late):%Y-%m-%d %H:%M:%S}"


def national(number):
    return f"0{number[3:]}" if number.startswith("+31") else f"00{number[1:]}"


@pytest.mark.parametrize(
    ("zone", "late", "number"),
    [
        (UTC, 0, str),
        (AMSTERDAM, 3, national),
        (timezone(-timedelta(hours=9, minutes=30)), -437, lambda number: number[1:]),
        (timezone(timedelta(hours=13)), 0, lambda number: f"4711{number[1:]}"),
        (UTC, 0, lambda number: f"99{national(number)}"),
    ],
)
def test_each_fault_is_found_whatever_the_clock_and_the_number_format(ours, zone, late, number):
    made = ours(traffic(40))
    ours(traffic(5), trunk="trunk-b")
    ours([(START, "+31205550101", 60)], direction="in")
    ours([(START + timedelta(days=2), "+31612345678", 60)])  # for the next bill
    rows = billed([*made, (START + timedelta(minutes=3), "+31699999999", 120)], local(zone, late), number)
    rows[3][2:] = made[3][2] + 60, price(made[3][2] + 60)
    rows[4][3] += Decimal("0.25")
    rows.append(rows[5])
    del rows[39]
    outcome = check(rows[::-1], "--out", "dispute.csv")
    assert outcome.groups == {
        "equal": (37, "0.00"),
        "seconds differ": (1, "0.10"),
        "price differs": (1, "0.25"),
        "only theirs": (2, str(price(made[5][2]) + Decimal("0.20"))),
        "only ours": (1, str(-price(made[39][2]))),
    }
    assert outcome.report["offsets_seconds"] == [START.astimezone(zone).utcoffset().total_seconds() + late]
    with open("dispute.csv") as file:
        disputed = list(csv.DictReader(file))
    assert len(disputed) == 5
    [longer] = [row for row in disputed if row["group"] == "seconds differ"]
    assert (longer["number"], longer["our_seconds"], longer["at_stake"]) == (
        made[3][1],
        str(made[3][2]),
        "0.10",
    )


def test_a_clock_that_follows_summer_time_pairs_both_halves(ours):
    made = ours(traffic(200, every=timedelta(hours=3, minutes=30)))
    outcome = check(billed(made, local(AMSTERDAM)))
    assert (outcome.groups, outcome.report["offsets_seconds"]) == ({"equal": (200, "0.00")}, [3600, 7200])


def test_the_bill_ends_at_the_carriers_midnight(ours):
    last = datetime(2026, 3, 31, 23, 30, tzinfo=AMSTERDAM)
    made = ours([*traffic(3), *((last + timedelta(minutes=n), "+31612345678", 6) for n in (0, 20, 40))])
    outcome = check(billed(made[:4], lambda at: at.astimezone(AMSTERDAM).isoformat()))
    assert outcome.groups == {"equal": (4, "0.00"), "only ours": (1, "-0.01")}


@pytest.mark.parametrize("numbers", [1, 10**7])
def test_a_busy_file_out_of_order_that_logs_the_ringing_is_paired_across_batches(ours, monkeypatch, numbers):
    monkeypatch.setattr(calls, "_SORTED_AT_ONCE", 300)
    monkeypatch.setattr(pairing, "_BATCH_CALLS", 50)
    made, dice = ours(traffic(3000, timedelta(seconds=2), numbers)), random.Random(1)
    rows = billed(
        [(at - timedelta(seconds=dice.randint(2, 25)), *rest) for at, *rest in made], local(AMSTERDAM)
    )
    dice.shuffle(rows)
    assert check(rows).groups == {"equal": (3000, "0.00")}


def test_numbers_that_only_end_alike_are_not_paired(ours):
    made = ours([*traffic(30), (START, "+31201234567", 60)])
    outcome = check(billed([*made[:-1], (START, "+32201234567", 60)], number=lambda number: number[1:]))
    assert outcome.groups == {"equal": (30, "0.00"), "only theirs": (1, "0.10"), "only ours": (1, "-0.10")}


def test_billed_seconds_and_a_second_that_costs_nothing_are_equal(ours):
    rows = billed(
        ours([(START + timedelta(hours=n), "+31612345678", s) for n, s in enumerate([61, 63, 66, 30])])
    )
    rows[0][2], rows[1][2], rows[2][2:] = 66, 64, (67, "0.12")
    assert check(rows).groups == {"equal": (3, "0.00"), "seconds differ": (1, "0.01")}


def test_with_no_prices_the_cost_plan_prices_their_seconds(ours):
    made = ours(traffic(10))
    rows = [row[:3] for row in billed([*made, (START, "+31699999999", 120)], number=national)]
    rows[0][2] += 30
    outcome = check(rows, titles="Start,Called number,Duration")
    assert outcome.groups == {"equal": (9, "0.00"), "seconds differ": (1, "0.05"), "only theirs": (1, "0.20")}


@pytest.mark.parametrize(
    ("titles", "cells", "flags"),
    [
        ("Rate,Price per minute,Charge", ["0.10", "0.10", "0.20"], []),
        ("Amount incl. VAT,VAT amount,Amount excl. VAT", ["0.242", "0.042", "0,20"], []),
        ("Price,Price unit", ["-0.2000", "eur"], []),
        ("Cost (cents)", ["20"], []),
        ("Cost,Owed", ["9", "€ 0.20"], ["--column", "price=owed"]),
    ],
)
def test_the_price_of_the_call_is_told_from_other_money(ours, titles, cells, flags):
    [row] = billed(ours([(START, "+31612345678", 120)]))
    outcome = check([row[:3] + cells], *flags, titles=f"Start,Called number,Duration,{titles}")
    assert (outcome.groups, outcome.report["groups"][0]["their_price"]) == ({"equal": (1, "0.00")}, "0.20")
    assert "from the column" in outcome.stderr


def test_the_cost_that_a_cdr_was_given_counts_in_the_carriers_currency(ours):
    cost = Cost(10**9, "PLN", 2, 60, "+31", "old", "#1", carrier_nanos=250_000_000, carrier_currency="EUR")
    assert check(billed(ours([(START, "+31612345678", 60)], cost=cost))).groups == {
        "price differs": (1, "-0.15")
    }


def test_bad_input_is_named(ours):
    rows = billed(ours(traffic(3)))
    assert "are in USD" in check(rows, titles="Start,Called number,Duration,Cost (USD)").stderr
    assert "days name: trunk-a" in check(rows, "--trunk", "tronk").stderr
    assert "no column 'x'" in check(rows, "--column", "price=x").stderr
    assert "the carrier's file" in check(rows, "--out", "bill.csv").stderr
    assert "no calls" in check([]).stderr
    rows[1][3] = "free"
    outcome = check(rows)
    assert (outcome.status, outcome.groups["equal"]) == (1, (2, "0.00"))
    assert "line 3: the price 'free'" in outcome.stderr


@pytest.mark.parametrize("form", ["{:.1E}", "-{}", "EUR -{}", "-{:.1E}"])
def test_a_minus_before_every_charge_marks_a_debit_and_one_in_an_exponent_does_not(ours, form):
    made = ours([(START + timedelta(minutes=n), f"+3161234567{n}", 60 * n) for n in range(1, 6)])
    assert check([[*row[:3], form.format(row[3])] for row in billed(made)]).groups == {"equal": (5, "0.00")}
