"""One trunk leg gives one CDR, in the direction that it really went."""

import pytest

from tests.support.file_commands import invoke
from tests.support.programs import DATA

FILES = DATA / "files"
PAID = """currency = "EUR"
country = "NL"
places = 2
rate = [{ to = "NL", per_minute = "0.10" }, { direction = "in", to = "020", per_minute = "1.00" }]
"""
LEG = ("direction", "number", "quantity")


@pytest.fixture
def paid(write):
    plan = write(PAID, "paid.toml")
    return lambda file, *flags: invoke(
        "rate", write(file) if isinstance(file, str) else file, "--plan", plan, *flags
    )


def master(*rows):
    """Each is the dst, channel, dstchannel, application, its data, and the seconds of answer and end."""
    return "".join(
        f'"acme","0305550111","{dst}","c","","PJSIP/{one}","PJSIP/{two}","{app}","{data}",'
        + "".join(f'"2026-04-17 14:00:{second:02}",' for second in (start, start, end))
        + f'{end - start},{end - start},"ANSWERED","DOCUMENTATION","{one}",""\n'
        for dst, one, two, app, data, start, end in rows
    )


def test_a_paid_number_that_is_forwarded_gives_two_legs(paid):
    outcome = paid(FILES / "paid-number-forwarded.csv")
    assert outcome.column("direction", "number", "caller", "amount") == [
        ("out", "+31612345678", "0305550111", "0.10"),
        ("in", "+31205550101", "0305550111", "1.00"),
    ]
    assert len(set(outcome.column("id"))) == 2
    assert "1 row: 2 rated for 1.10 EUR" in outcome.stderr


def test_an_incoming_call_with_no_price_is_counted_and_written_only_if_asked(rate):
    outcome = rate(FILES / "paid-number-forwarded.csv")
    assert outcome.column("direction") == ["out"] and "1 inbound and free" in outcome.stderr
    asked = rate(FILES / "paid-number-forwarded.csv", "--free-incoming-cdrs")
    assert asked.column("direction", "status") == [("out", "rated"), ("in", "unrated")]


def test_callers_who_dial_in_to_a_conference_make_no_outgoing_call(rate, paid):
    assert rate(FILES / "conference-inbound-charged.csv").rows == []
    outcome = paid(FILES / "conference-inbound-charged.csv")
    assert sorted(outcome.column(*LEG)) == [("in", "+31201230000", seconds) for seconds in ("10", "12", "12")]
    assert "4 rows" in outcome.stderr


@pytest.mark.parametrize("step", [1, -1])
def test_a_dialled_leg_that_goes_on_in_a_conference_is_one_call_in_any_order_of_rows(paid, step):
    rows = [
        ("0612345678", "101-00000001", "trunk-00000002", "Dial", "PJSIP/0612345678@trunk", 0, 10),
        ("700", "101-00000001", "trunk-00000002", "ConfBridge", "700", 10, 30),
        ("700", "trunk-00000002", "102-00000003", "ConfBridge", "700", 10, 40),
    ]
    outcome = paid(master(*rows[::step]), "--free-incoming-cdrs")
    assert outcome.column(*LEG) == [("out", "+31612345678", "40")] and "3 rows" in outcome.stderr


def test_a_phone_that_is_handed_an_incoming_call_has_not_dialled_out(paid):
    outcome = paid(
        master(
            ("0201234567", "102-00000005", "trunk-00000002", "Dial", "PJSIP/103", 20, 50),
            ("0201234567", "trunk-00000002", "101-00000003", "Dial", "PJSIP/101", 0, 20),
        )
    )
    assert outcome.column(*LEG) == [("in", "+31201234567", "50")]


def test_a_queues_outside_agent_is_not_priced_as_the_number_that_was_called(paid):
    outcome = paid(master(("0201234567", "trunk-00000002", "trunk-00000003", "Queue", "sales", 0, 20)))
    assert outcome.column("direction", "status") == [("out", "unrated"), ("in", "rated")]


def test_fusionpbxs_direction_is_believed(rate, paid):
    export = FILES / "fusionpbx-inbound-charged.csv"
    assert rate(export).column(*LEG) == [("out", "+31612345678", "60")]
    assert paid(export).column("direction", "amount") == [("out", "0.10"), ("in", "2.00")]


def test_fusionpbxs_forwards_local_calls_and_second_legs(paid):
    rows = [
        "1,2,a,inbound,0201230000,0612345678",
        "3,4,a,local,102,102",
        "5,6,a,outbound,0611111111,0611111111",
        "6,5,b,outbound,0611111111,0611111111",
        "7,8,a,inbound,0201230001,0622222222",
        "8,7,b,outbound,0622222222,0622222222",
    ]
    titles = "xml_cdr_uuid,bridge_uuid,leg,direction,caller_destination,destination_number"
    outcome = paid(
        f"{titles},answer_stamp,billsec,hangup_cause\n"
        + "".join(f"{row},2026-03-17 14:05:10+01,60,NORMAL_CLEARING\n" for row in rows)
    )
    assert outcome.column("direction", "number") == [
        ("out", "+31612345678"), ("in", "+31201230000"), ("out", "+31611111111"), ("in", "+31201230001"),
        ("out", "+31622222222"),
    ]  # fmt: skip


def test_freeswitchs_own_file_gives_both_legs_of_a_forwarded_call(paid):
    outcome = paid(
        '"acme","0305550111","0201230000","public","x","sofia/external/0305550111@h","sofia/external/0612345678",'
        '"bridge","","2026-04-17 14:00:00","2026-04-17 14:00:05","2026-04-17 14:01:10","70","65",'
        '"NORMAL_CLEARING","","u",""'
    )
    assert outcome.column(*LEG) == [("out", "+31612345678", "65"), ("in", "+31201230000", "65")]


def test_a_gateway_file_gives_its_incoming_legs(paid):
    outcome = paid(DATA.parent / "readers/usage/data/freeswitch.csv.gz")
    assert [leg for leg in outcome.column(*LEG) if leg[0] == "in"] == [("in", "+31207654321", "3")]


@pytest.mark.parametrize("flags", [[], ["--column", "quantity=Talking"]])
def test_a_3cx_row_with_no_time_continues_the_call_above(rate, flags):
    outcome = rate(FILES / "3cx-continuation-rows.csv", "--timezone", "UTC", *flags)
    assert outcome.status == 0
    assert outcome.column("line", "number", "answer", "quantity") == [
        ("101", "+31612345678", "2026-03-17T09:05:00+00:00", "60"),
        ("", "+31611111111", "2026-03-17T09:15:10+00:00", "120"),
    ]


def test_a_3cx_call_that_is_handed_to_a_colleague_is_one_leg(rate):
    outcome = rate(
        "Call Time,Caller ID,Destination,Status,Ringing,Talking\n"
        "2026-03-17 09:05:00,Desk (101),Bob (0612345678),Answered,00:00:05,00:01:00\n"
        ",Sales (102),Bob (0612345678),Answered,00:00:03,00:00:30\n"
        "2026-03-17 09:15:00,Desk (101),Sales (102),Answered,00:00:05,00:01:00\n"
    )
    assert outcome.column(*LEG) == [("out", "+31612345678", "93")] and "1 internal" in outcome.stderr


def test_a_file_with_only_a_start_and_an_end_is_timed_by_them(rate):
    outcome = rate(FILES / "start-and-end-only.csv")
    assert outcome.column("quantity") == ["65"] and "from its start to its end" in outcome.stderr
    outcome = rate(
        "Date,Start time,End time,Number\n2026-03-17,23:59:30,00:00:35,0612345678\n"
        "2026-03-17,10:00:00,,0612345678\n"
    )
    assert outcome.column("quantity") == ["65"] and "line 3: the row has no end" in outcome.stderr
    backwards = rate("start,end,number\n2026-03-17 10:00:00,2026-03-17 09:00:00,0612345678\n")
    assert "is before the start" in backwards.stderr


def test_3cx_rows_with_one_call_id_are_one_incoming_leg(rate):
    outcome = rate(
        "Call Time,Call ID,From,To,Direction,Status,Ringing,Talking\n"
        "2026-03-17T09:06:00,a,0687654321,Sales (800),Inbound Queue,Waiting,00:00:00,00:00:10\n"
        "2026-03-17T09:06:10,a,0687654321,Bob (102),Inbound,Answered,00:00:05,00:00:30\n"
        "2026-03-17T09:09:00,b,0687654321,Bob (102),Inbound,Answered,00:00:05,00:00:20\n",
        "--free-incoming-cdrs",
    )
    assert outcome.column("direction", "quantity") == [("in", "45"), ("in", "20")]
