import json
import os
import re
import signal
import socket
import subprocess
import urllib.request
from contextlib import ExitStack, suppress
from decimal import Decimal

import pytest

from tests.support.programs import RATER, run_rater
from tests.support.waiting import wait_until


@pytest.fixture
def scratch(tmp_path):
    """The demo's temporary folder goes here."""
    (tmp_path / "t").mkdir()
    return tmp_path / "t"


def test_off_a_terminal_the_tour_shows_each_thing_and_ends_by_itself(scratch):
    with ExitStack() as stack:
        with suppress(OSError):  # then it is taken already
            stack.enter_context(socket.create_server(("127.0.0.1", 9480)))
        done = run_rater("demo", cwd=scratch, env={"TMPDIR": str(scratch)})
    assert (done.returncode, done.stderr) == (0, "")
    for pattern in (
        r"Console +http://127.0.0.1:\d+/",
        # By the price list: 0.0765 + 185 s at 0.069 a minute, rounded up.
        r"bakery +\+31612345678 .* 3:05 +0.29 EUR +-0.29",
        # The 4.23 that is left buys 50 s at 0.04 + 5.00 a minute.
        r"kiosk +\+8816\d+ .* 0:50 +4.21 EUR +0.02 +cut: no-credit",
        r"studio .* from the bundle pool",
        r"newcomer .* unrated",
        r"alert \(low-balance\)",
        r"20 calls in the archive; 19 rated, 1 unrated, 1 cut",
        r"alert \(sold-at-a-loss\)",
        r"Margins over the carrier's cost",
        # 0.77 and 4.21, against 600 s at 0.02 and 54 s at 4.20 dollars a minute, of 0.90 each.
        r"kiosk +2 +4.9800 +3.5820 +1.3980 +EUR",
        r"Audit: clean",
        r"(?s)rater init.*rater doctor.*rater run.*\n\Z",
    ):
        assert re.search(pattern, done.stdout), pattern
    assert not list(scratch.iterdir())


@pytest.mark.parametrize("calls", [1, 700])
def test_it_makes_exactly_the_calls_asked_for_and_the_balances_follow(calls):
    done = run_rater("demo", "--calls", calls, "--listen", "127.0.0.1:0")
    assert f"Summary: {calls} call" in done.stdout
    rows = re.findall(r"(\w+) +\S+/\S+ +\d+ +[\d:]+ +([\d.]+) [A-Z]{3} +(\S+)\n", done.stdout)
    assert len(rows) == 5
    for name, charged, balance in rows:
        assert Decimal(balance) == (5 if name == "kiosk" else 0) - Decimal(charged)


def test_kept_running_it_serves_its_console_and_cleans_up_on_sigterm(scratch):
    command = [*RATER, "demo", "--keep-running", "--listen", "127.0.0.1:0"]
    environment = os.environ | {"TMPDIR": str(scratch)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as demo:
        try:
            shown = ""
            while " 3:05 " not in shown:
                shown += (line := demo.stdout.readline())
                assert line, shown
            url, token = re.search(r"Console +(\S+)\s+Log in with +(\S+)", shown).groups()
            request = urllib.request.Request(
                f"{url}api/v1/calls", headers={"Authorization": f"Bearer {token}"}
            )

            def live_calls():
                with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as reply:
                    return json.load(reply)["total"]

            wait_until(lambda: live_calls() > 0, "a live call")
        finally:
            demo.send_signal(signal.SIGTERM)
        rest = demo.stdout.read()
    assert demo.returncode == 0
    assert "Audit: clean" in rest
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(
    "flags", [("--calls", "0"), ("--listen", "9480"), ("--keep-running", "--calls", "5")]
)
def test_a_wrong_flag_is_named(flags):
    done = run_rater("demo", *flags, env={"NO_COLOR": "1"})
    assert done.returncode
    assert flags[0] in done.stderr
    assert "Traceback" not in done.stderr


def test_it_stops_quietly_when_its_reader_has_seen_enough(scratch):
    command = [*RATER, "demo", "--keep-running", "--listen", "127.0.0.1:0"]
    environment = os.environ | {"TMPDIR": str(scratch)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, env=environment) as demo:
        assert any(b" 3:05 " in line for line in demo.stdout)
        demo.stdout.close()
        assert demo.stderr.read() == b""
    assert not list(scratch.iterdir())
