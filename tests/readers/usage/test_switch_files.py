"""The CDR files that real switches wrote must give the legs that went out over their trunks."""

import csv
import re
from datetime import datetime
from pathlib import Path

import pytest

from rater.readers.usage import asterisk, freeswitch
from tests.support.programs import DATA

FILES = Path(__file__).parent / "data"
CALLER_ANSWERED_FIRST = (
    "announcement_then_dial",
    "sequential_dials",
    "originate_click_to_call",
    "blind_transfer_inbound_to_external",
)
TIMES = '"2026-04-17 14:00:00","2026-04-17 14:00:05","2026-04-17 14:01:10"'


def expected_legs(switch):
    with (DATA / switch / "expected.csv").open() as file:
        return sorted(csv.DictReader(file), key=lambda leg: float(leg["end_epoch"]))


def e164(sent):
    return "+" + re.sub("^0", "31", re.sub(r"^(\+|00)", "", sent))


def master_row(dst, dstchannel, lastdata, channel="PJSIP/1001-00000001"):
    return (
        f'"acme","1001","{dst}","office","""Ann, B"" <1001>","{channel}","{dstchannel}","Dial","{lastdata}",'
        f'{TIMES},70,65,"ANSWERED","DOCUMENTATION"\n'
    )


def example_row(dst, context="default", uuid="a", bleg="b", account="acme"):
    ids = f'"{uuid}","{bleg}","{account}"'
    return f'"Ann","1001","{dst}","{context}",{TIMES},"70","65","NORMAL_CLEARING",{ids}\n'


@pytest.mark.parametrize("held_rows", [asterisk.HELD_ROWS, 4])
def test_master_csv_gives_each_trunk_leg_once_with_the_number_sent(rate, monkeypatch, held_rows):
    monkeypatch.setattr(asterisk, "HELD_ROWS", held_rows)
    outcome = rate(FILES / "Master.csv.gz", "--timezone", "UTC")
    legs = expected_legs("asterisk")
    assert outcome.status == 0 and len(outcome.rows) == len(legs)
    for leg in legs:
        [cdr] = [
            cdr
            for cdr in outcome.rows
            if cdr["number"] == e164(leg["number_sent_to_trunk"])
            and datetime.fromisoformat(cdr["end"]).timestamp() == int(float(leg["end_epoch"]))
        ]
        # The caller's time is the trunk's to the second, unless the caller was answered first.
        if leg["capture"] not in CALLER_ANSWERED_FIRST:
            assert abs(int(cdr["quantity"]) - float(leg["billable_seconds"])) < 1, leg["capture"]
    assert "times the caller, not the trunk" in outcome.stderr
    assert "51 rows: 32 rated" in outcome.stderr and "7 not answered" in outcome.stderr


@pytest.mark.parametrize("held_rows", [freeswitch.HELD_ROWS, 6])
def test_freeswitch_rows_give_each_gateway_leg_with_its_account_and_exact_time(rate, monkeypatch, held_rows):
    monkeypatch.setattr(freeswitch, "HELD_ROWS", held_rows)
    outcome = rate(FILES / "freeswitch.csv.gz")
    cdrs = sorted(outcome.rows, key=lambda cdr: cdr["end"])
    assert [(cdr["account"], cdr["number"], cdr["quantity"], cdr["trunk"]) for cdr in cdrs] == [
        (leg["account"], e164(leg["number_sent_to_trunk"]), leg["billable_seconds"], "trunk")
        for leg in expected_legs("freeswitch")
    ]
    assert "times the caller" not in outcome.stderr


@pytest.mark.parametrize(
    ("dstchannel", "lastdata", "flags"),
    [
        ("SIP/trunk-0000000a", "SIP/trunk/0612345678,60,tT", []),
        ("PJSIP/trunk-b-0000000a", "PJSIP/trunk-b/sip:0612345678@192.0.2.1", []),
        ("PJSIP/trunk-0000000a", "PJSIP/1002&PJSIP/31612345678@trunk", ["--number-format", "e164"]),
        ("PJSIP/trunk-0000000a", "PJSIP/77#0612345678@trunk", ["--technical-prefix", "77#"]),
        ("DAHDI/1-1", "DAHDI/g0/0612345678", ["--trunks", "DAHDI/*"]),
    ],
)
def test_the_number_is_taken_from_the_dial_string(rate, dstchannel, lastdata, flags):
    outcome = rate(master_row("s", dstchannel, lastdata), *flags)
    assert outcome.column("number", "answer", "line", "amount") == [
        ("+31612345678", "2026-04-17T12:00:05+00:00", "1001", "0.65")
    ]
    assert "Europe/Amsterdam" in outcome.stderr


def test_calls_that_reuse_a_channels_name_stay_apart(rate):
    assert len(rate(master_row("0612345678", "SIP/trunk-01", "SIP/trunk/0612345678") * 3).rows) == 3


def test_a_trunk_with_another_name_is_pointed_out(rate):
    row = master_row("0612345678", "PJSIP/carrier-00000002", "PJSIP/0612345678@carrier")
    outcome = rate(row)
    assert not outcome.rows and "Calls to carrier were taken as internal" in outcome.stderr
    assert rate(row, "--trunks", "voip,carr*").column("trunk") == ["carrier"]


def test_a_damaged_first_row_of_master_csv_is_reported(rate):
    row = master_row("0612345678", "SIP/trunk-01", "SIP/trunk/0612345678")
    outcome = rate(row[:60] + '"\n' + row)
    assert (outcome.status, len(outcome.rows)) == (1, 1) and "line 1: " in outcome.stderr


def test_freeswitchs_default_template_prices_outside_calls_and_counts_the_rest(rate):
    unanswered = '"Ann","1001","0612345678","default","2026-04-17 14:00:00","","2026-04-17 14:00:09","9","0",'
    outcome = rate(
        example_row("0612345678", uuid="1")
        + example_row("1002", uuid="2")
        + example_row("0201234567", "public", uuid="3")
        + f'{unanswered}"NO_ANSWER","4","", "acme"\n'
    )
    assert outcome.column("id", "account", "amount") == [("1", "acme", "0.65")]
    assert all(
        words in outcome.stderr for words in ("1 internal", "1 inbound", "1 not answered", "times the caller")
    )


@pytest.mark.parametrize("back_reference", ["", "a"])
def test_with_both_legs_logged_a_call_is_priced_once(rate, back_reference):
    outcome = rate(
        example_row("0612345678") + example_row("0612345678", uuid="b", bleg=back_reference, account="")
    )
    assert outcome.column("id", "account") == [("b", "acme")]


@pytest.mark.parametrize(
    "row",
    [
        f'"acme","1001","0612345678","default","x","sofia/internal/1001@h","sofia/external/06","bridge","",{TIMES},'
        '"70","65","NORMAL_CLEARING","","u",""',
        '"u","b","inbound","1001","0612345678","2026-04-17 14:00:05","2026-04-17 14:01:10",'
        '"65","acme","","h","",""',
        f'"Ann","1001","0612345678","office","SIP/1001-01","SIP/trunk-02","Dial","SIP/trunk/0612345678",{TIMES},'
        '"70","65","ANSWERED","DOCUMENTATION","acme","u","",1',
    ],
    ids=["freeswitch-asterisk", "freeswitch-opencdrrate", "asterisk-cdr_custom"],
)
def test_the_other_stock_templates_are_known(rate, row):
    assert rate(row).column("id", "account", "answer", "amount") == [
        ("u", "acme", "2026-04-17T12:00:05+00:00", "0.65")
    ]


def test_a_template_of_ones_own_is_read_with_columns(rate):
    fields = "uniqueid,direction,channel,account,caller,number,trunk,answer,end,quantity,hangup_cause"
    outcome = rate(
        "b,outbound,sofia/external/4930123456,,1001,4930123456,gw,1776427200900000,1776427205950000,5,X,a,\n"
        "a,inbound,sofia/internal/1001@h,acme,1001,004930123456,,1776427190000000,1776427205950000,15,X,,b\n",
        *("--columns", f"{fields},originating_leg_uuid,bleg_uuid"),
    )
    assert outcome.column("account", "line", "number", "quantity") == [("acme", "1001", "+4930123456", "6")]
