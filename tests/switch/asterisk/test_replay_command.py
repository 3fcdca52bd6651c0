import csv

import pytest

from tests.support import esl
from tests.support.ami import CAPTURES, INCOMING_PLAN, capture
from tests.support.programs import run_rater

PLAN = ("--plan", "allbest/per-minute")


def replayed(path, *options):
    result = run_rater("replay", path, *PLAN, *options)
    assert result.returncode == 0, result.stderr
    return list(csv.DictReader(result.stdout.splitlines())), result.stderr


@pytest.mark.parametrize("saved_as", ["gzip", "raw", "utf-16", "lf"])
def test_a_recording_is_priced_however_it_was_saved(tmp_path, saved_as):
    raw = capture("redirect_302")
    forms = {"raw": raw, "utf-16": raw.decode().encode("utf-16"), "lf": raw.replace(b"\r", b"")}
    (tmp_path / "capture").write_bytes(forms.get(saved_as) or CAPTURES["redirect_302"].read_bytes())
    [cdr], said = replayed(tmp_path / "capture")
    # The price list: 0.0765 to start and 0.0690 a minute, so 0.0811 for 4 s, rounded up.
    assert [cdr[key] for key in ("account", "number", "quantity", "amount")] == [
        "acme",
        "+31612345678",
        "4",
        "0.09",
    ]
    assert cdr["end"] == "2026-12-20T01:07:21.253478+00:00"
    assert "1 rated for 0.09 EUR" in said


def test_on_net_calls_are_named_and_priced_only_when_asked_for():
    cdrs, said = replayed(CAPTURES["extension_to_extension"])
    assert not cdrs
    assert "--on-net" in said
    [cdr], _ = replayed(CAPTURES["extension_to_extension"], "--on-net")
    assert (cdr["number"], cdr["trunk"], cdr["amount"]) == ("1002", "", "0.00")


def test_trunks_and_their_number_format_can_be_given(tmp_path):
    data = capture("rewritten_to_e164").replace(b"+31", b"7749").replace(b"trunk", b"carrier")
    (tmp_path / "capture").write_bytes(data)
    options = ("--trunks", "a,carrier", "--number-format", "e164", "--technical-prefix", "77")
    [cdr], _ = replayed(tmp_path / "capture", *options)
    assert (cdr["trunk"], cdr["number"]) == ("carrier", "+49612345678")


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "is empty"),
        (b"start,number\n", "rater rate"),
        (CAPTURES["hold"].read_bytes()[:900], "damaged gzip"),
    ],
    ids=["empty", "csv", "cut-gzip"],
)
def test_a_file_that_is_no_recording_gets_one_message(tmp_path, data, cause):
    (tmp_path / "calls").write_bytes(data)
    result = run_rater("replay", tmp_path / "calls", *PLAN)
    assert result.returncode == 1
    [message] = result.stderr.splitlines()
    assert "calls" in message and cause in message


def test_recordings_of_both_kinds_can_be_joined(tmp_path):
    (tmp_path / "capture").write_bytes(capture("hold") + esl.capture("fork") + capture("redirect_302"))
    cdrs, said = replayed(tmp_path / "capture")
    assert [cdr["quantity"] for cdr in cdrs] == ["6", "4", "4"]
    assert "skipped" not in said


def test_an_incoming_call_gives_a_cdr_only_if_it_costs_something_or_is_asked_for(tmp_path):
    assert not replayed(CAPTURES["inbound"])[0]
    [free], _ = replayed(CAPTURES["inbound"], "--free-incoming-cdrs")
    assert (free["direction"], free["number"]) == ("in", "+31205550100")

    plan = tmp_path / "freephone.toml"
    plan.write_text(INCOMING_PLAN)
    result = run_rater("replay", CAPTURES["inbound"], "--plan", plan)
    [paid] = csv.DictReader(result.stdout.splitlines())
    assert (paid["direction"], paid["quantity"], paid["amount"]) == ("in", "4", "1.00")


def test_an_emergency_route_is_free_whatever_its_number():
    [cdr], _ = replayed(CAPTURES["fpbx_emergency_route_to_local_number_prepaid"])
    assert (cdr["number"], cdr["amount"]) == ("+31201119110", "0.00")
