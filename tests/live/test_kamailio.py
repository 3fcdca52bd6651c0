"""deploy/kamailio on a real Kamailio. What SIPp saw is the truth that rater is held to."""

from decimal import Decimal

import pytest

from tests.support.kamailio import Site
from tests.support.namespace import loopback_only
from tests.support.sipp import answering, refusing
from tests.support.waiting import wait_until

pytestmark = pytest.mark.system

# Each is the cheapest for one prefix, and "good" takes them all.
FAILING = {
    "full": ("+3161", refusing("503 Service Unavailable")),
    "busy": ("+3162", refusing("486 Busy Here")),
    "reasoned": ("+3163", refusing("503 Service Unavailable\nReason: Q.850;cause=17")),
    "silent": ("+3164", None),
    "ringing": ("+3165", answering(ring_seconds=100)),
}


def plan(to, per_minute, increment="1/1"):
    return (
        f'currency = "EUR"\nplaces = 2\nrounding = "up"\nincrement = "{increment}"\n'
        f'[[rate]]\nname = "Calls"\nto = "{to}"\nper_minute = "{per_minute}"\n'
    )


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kamailio")
    (folder / "tariffs").mkdir()
    (folder / "tariffs" / "cent.toml").write_text(plan("+31", "0.60"))
    (folder / "tariffs" / "block.toml").write_text(plan("+31", "1.50", "4/4"))
    (folder / "good.toml").write_text(plan("+31", "0.30"))
    settings = (
        '[[switch.trunk]]\nname = "good"\naddress = "127.0.0.1:15200"\ncost_plan = "good.toml"\n'
        'number_format = "e164"\ntechnical_prefix = "77"\n'
    )
    for port, (name, (prefix, _)) in enumerate(FAILING.items(), 15201):
        (folder / f"{name}.toml").write_text(plan(prefix, "0.06"))
        settings += (
            f'[[switch.trunk]]\nname = "{name}"\naddress = "127.0.0.1:{port}"\ncost_plan = "{name}.toml"\n'
            f"priority = {-1 if name == 'full' else 0}\n"  # with no routes: "full", and then "good"
        )
    settings += "[store]\ntimeout_seconds = 30\n[charging]\nslice_seconds = 4\n"
    with loopback_only(), pytest.MonkeyPatch.context() as patch:
        patch.setenv("RATER_CONFIG", str(folder / "rater.toml"))
        site = Site(folder, settings)
        try:
            site.start()
            site.trunks = {"good": site.trunk(15200, answering())} | {
                name: site.trunk(port, steps)
                for port, (name, (_, steps)) in enumerate(FAILING.items(), 15201)
                if steps
            }
            yield site
        finally:
            site.close()


@pytest.fixture
def site(running):
    if running.process.poll() is not None:
        running.start()
    yield running
    print(running.proxy_log, running.log)


# A busy machine must not pass for an outage.
PATIENT = ("RATER_WAIT_SECONDS 3", "RATER_WAIT_SECONDS 30")


def carried(site, number, trunk="good"):
    return [call for call in site.trunks[trunk].calls if call.number.endswith(number.lstrip("+"))]


def ended(site, number, count=1):
    wait_until(lambda: sum(bool(call.ended) for call in carried(site, number)) == count, "the carrier's BYEs")
    return carried(site, number)


def live_calls(site, account):
    return [call["number"] for call in site.api("calls")["calls"] if call["account"].startswith(account)]


def saved_ends(site):
    return [path for path in site.queue.iterdir() if "number" in path.read_text()]


def answered(phone):
    wait_until(lambda: phone.calls and phone.calls[0].answered, "the answer")
    return phone


def test_100_prepaid_cuts_give_100_byes_each_way_and_100_right_cdrs(site):
    site.start_proxy(PATIENT)
    for number in range(1, 101):
        site.add_account(f"cut{number}", "block.toml", "0.10")  # four seconds
    phones = site.call("cut", "+31201000001", times=100)
    phones.wait()
    assert [bool(call.answered and call.ended) for call in phones.calls] == [True] * 100
    ended(site, "+31201000001", 100)
    cdrs = {cdr["account"]: cdr for cdr in site.cdrs("number=%2B31201000001", 100)}
    assert len(cdrs) == 100
    for number, call in enumerate(phones.calls, 1):
        cdr = cdrs[f"cut{number}"]
        assert 2 < call.seconds < 30, "the phone would have hung up after 100 s"
        assert (cdr["status"], cdr["amount"], cdr["trunk"]) == ("rated", "0.10", "good")
        assert abs(cdr["quantity"] - 0.5 - call.seconds) < 2
        assert site.api(f"accounts/cut{number}")["balance"] == "0.00"
    wait_until(lambda: not live_calls(site, "cut"), "the reservations to be freed")


def test_the_timer_moves_until_the_credit_is_spent_and_a_skipped_bye_is_written_by_hand(site):
    site.start_proxy(PATIENT, ('dlg_bye("caller")', "$var(rater_i) < 0"))
    site.add_account("mover", "cent.toml", "0.07")  # granted three seconds at a time
    assert 6 < site.call("mover", "+31201000002").wait().seconds < 30
    ended(site, "+31201000002")
    [cdr] = site.cdrs("account=mover")
    assert (cdr["amount"], site.api("accounts/mover")["balance"]) == ("0.07", "0.00")
    assert site.call("mover", "+31201000002").wait().refused
    assert len(carried(site, "+31201000002")) == 1


def test_the_next_route_is_tried_only_for_the_listed_causes(site):
    site.start_proxy(PATIENT, ("RATER_SILENT_MS 5000", "RATER_SILENT_MS 3000"))
    site.add_account("router", "cent.toml")
    numbers = {name: f"{FAILING[name][0]}1000003" for name in ("full", "busy", "reasoned", "silent")}
    phones = {name: site.call("router", number, 0.5) for name, number in numbers.items()}
    unpriced = site.call("router", "+4930123456")
    for name, number in numbers.items():
        goes_on = name in ("full", "silent")
        assert bool(phones[name].wait().answered) == goes_on, name
        assert [call.number for call in carried(site, number)] == [f"77{number[1:]}"] * goes_on
        assert name == "silent" or [call.number for call in carried(site, number, name)] == [number]
    assert unpriced.wait().refused
    for cdr in site.cdrs("account=router", 2):
        assert (cdr["trunk"], Decimal(cdr["amount"])) == ("good", Decimal("0.01") * cdr["quantity"])
        assert cdr["number"] in (numbers["full"], numbers["silent"])
        assert cdr["cost"]
    wait_until(lambda: not live_calls(site, "router"), "the failed calls to be ended")


def test_two_calls_with_one_call_id_are_two_calls(site):
    site.start_proxy(PATIENT)
    site.add_account("twice", "cent.toml")
    site.call("twice", "+31651000008", call_id="same")
    wait_until(lambda: carried(site, "+31651000008", "ringing"), "the first to ring")
    assert site.call("twice", "+31201000008", 0.3, call_id="same").wait().answered
    assert [cdr["number"] for cdr in site.cdrs("account=twice")] == ["+31201000008"]
    wait_until(lambda: live_calls(site, "twice") == ["+31651000008"], "only the first to be live")


def test_a_suspension_ends_a_talking_and_a_ringing_call(site):
    site.start_proxy(PATIENT)
    site.add_account("debtor", "cent.toml")
    ringing, talking = site.call("debtor", "+31651000004"), answered(site.call("debtor", "+31201000004"))
    wait_until(lambda: carried(site, "+31651000004", "ringing"), "it to ring")
    site.api("accounts/debtor", {"suspended": "unpaid"}, "PATCH")
    assert talking.wait().ended
    assert ringing.wait().refused
    ended(site, "+31201000004")
    assert not carried(site, "+31651000004")


def test_while_rater_is_down_the_setting_decides_emergency_calls_pass_and_ends_outlast_a_restart(site):
    # One outage for both values of the setting: here it is the caller's name.
    changes = PATIENT, ('RATER_WHEN_DOWN "refuse"', "RATER_WHEN_DOWN $fU")
    site.start_proxy(*changes)
    for name in ("refuse", "allow"):
        site.add_account(name, "cent.toml", "5.00")
    talking = answered(site.call("refuse", "+31201000005"))
    site.stop()
    refused, emergency = site.call("refuse", "+31201000006"), site.call("refuse", "112", 1)
    unchecked = site.call("allow", "+31201000007", 1.2)
    assert refused.wait().refused
    assert emergency.wait().answered
    assert [call.number for call in carried(site, "112")] == ["77112"]
    calls = {"+31201000005": talking.wait(), "+31201000007": unchecked.wait()}
    ended(site, "+31201000005")  # cut by Kamailio alone
    wait_until(lambda: site.proxy_log.count("end is queued") == 3, "the ends to be logged")
    site.start_proxy(*changes)  # which kills the one that runs
    calls["+31201000009"] = site.call("allow", "+31201000009", 0.5).wait()
    wait_until(lambda: "end is queued" in site.proxy_log, "one more end to be logged")
    assert len(saved_ends(site)) == 4
    site.start()
    cdrs = {cdr["number"]: cdr for cdr in site.cdrs("account=refuse", 2) + site.cdrs("account=allow", 2)}
    wait_until(lambda: not saved_ends(site), "the files to be blanked")
    assert Decimal(cdrs["112"]["amount"]) == 0
    for number, call in calls.items():
        cdr = cdrs[number]
        assert abs(cdr["quantity"] - 0.5 - call.seconds) < 2
        assert (cdr["trunk"], cdr["estimated"]) == ("good", False)
        assert Decimal(cdr["amount"]) == Decimal("0.01") * cdr["billed"] > 0
