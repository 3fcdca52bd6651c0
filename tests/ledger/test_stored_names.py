"""Names that users' stores and invoices hold. Under another name, the same thing would be charged again."""

from rater.billing.fees import MonthFees
from rater.billing.months import Month
from rater.charging.correcting import rerate
from rater.finance.payments import adjust, charge, credit, reverse, top_up
from rater.ledger.account import Line, PlanPeriod, Subscription
from tests.support.customers import local
from tests.support.model_world import in_world
from tests.support.runtimes import add_account, balance, write_plan
from tests.support.steps import CENT, NOON, POOL, Steps

FEES = """
[contract]
minimum_lines = 1
[line_fee.default]
monthly = "30"
once = "5"
[number_fee.default]
monthly = "1"
yearly = "12"
once = "2"
[addon.pool]
monthly = "10"
max_units = 9
bundle = { minutes = 100, covers = ["national"] }
discounts = [{ from_mean = 200, percent = 20 }]
"""


def test_the_counters_of_bundles_and_caps(tmp_path):
    more = (
        f'{POOL}shared = true\n[cap.day]\namount = "9"\nperiod = "day"\ntag = "national"\n'
        '[addon.pack]\nonce = "1"\nbundle = { minutes = 1, covers = ["national"], days = 7 }'
    )
    steps = Steps(tmp_path, more=more)
    # In UTC, that was still on 1 March.
    pack = Subscription(id="a1", addon="pack", start_us=local("2026-03-02T00:30"))
    steps.change(lines={"a": Line(name="a", start_us=0, addons=[pack])})
    steps.reported(NOON, 130, line="a")
    assert {name: value for name, value in steps.wallet.counters.items() if "told" not in name} == {
        "bundle|pool||2026-03": 60,
        "bundle|pack|a|2026-03-02.a1": 60,
        "used|call||2026-03": 130,
        "spent|national||2026-03-02": 10 * CENT,
        "spent|||2026-03-02": 10 * CENT,
        "spent|||2026-03": 10 * CENT,
        "balance": -10 * CENT,
        "seq": 1,
        "tidied-day": 20_514,
    }


def test_the_keys_of_fees(tmp_path):
    """Release 1 gave the same for the fees that it knew: all but those of the number."""
    steps, start_us = Steps(tmp_path, more=FEES), local("2026-03-01")
    pool = Subscription(id="a1", addon="pool", units=2, start_us=start_us)
    line = Line(name="a", start_us=start_us, numbers=["+31201234567"], addons=[pool])
    steps.change(plans=[PlanPeriod("shop", start_us)], lines={"a": line})
    tariff = steps.rules.catalog.get(str(steps.plan))
    fees = MonthFees(steps.wallet.account, lambda _: tariff, Month(2026, 3), 2, local("2026-04-01"))
    assert [(item.kind, item.addon, item.amount_nanos // CENT, item.key) for item in fees.items()] == [
        ("subscription", "", 3000, "fdddf0910ad537f2bfdbaf66"),
        ("addon", "pool", 2000, "ed0eb97f3fdf6078b68a7bfa"),
        ("addon", "number +31201234567", 100, "8eb8bbc56e3c06c7e8f88224"),
        ("subscription", "", 0, "c237c10e8f6501331fd4f707"),
        ("addon", "pool", 0, "e8771226ceed0059822b5568"),
        ("addon", "number +31201234567", 1200, "04a3202e7981d4bb9dc0e1cb"),
        ("discount", "pool", -400, "4c1b45106de623299a283d87"),
        ("one-off", "", 500, "1fa5808dca5d436aaef3463b"),
        ("one-off", "pool", 0, "2e8cd840a4faa15a360c1dd0"),
        ("one-off", "number +31201234567", 200, "35418e9ee58d65c774690ccf"),
    ]


def test_the_mark_of_a_correction(tmp_path):
    steps = Steps(tmp_path)
    old = steps.reported(NOON)
    steps.change(plans=[PlanPeriod(write_plan(tmp_path, "1"), 0)])
    assert rerate(steps.wallet.copy(), steps.rules, old, NOON)
    steps.wallet.mark(f"{old.id}#revision1")
    assert rerate(steps.wallet, steps.rules, old, NOON) is None


@in_world
async def test_the_marks_of_payments(world):
    runtime = world.runtime
    await add_account(runtime, write_plan(world.folder, "0.10"), credit="1")

    def mark(wallet):
        for key, nanos in (
            ("topup|acme|r", 10**9), ("adjustment|acme|r", 10**9), ("charge|acme|r", 10**9),
            ("credit|acme|r", -(10**9)), ("reversal|acme|#1", 10**9),
        ):  # fmt: skip
            wallet.mark(key, forever=True)
            wallet.mark(f"amount|{nanos}|{key}", forever=True)

    await runtime.ledger.do("acme", mark)
    for pay in (top_up, adjust, charge, credit):
        assert (await pay(runtime, "acme", "1", "r")).repeated
    assert (await reverse(runtime, "acme", "#1")).repeated
    assert await balance(runtime) == 1
