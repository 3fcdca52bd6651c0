"""The commands of docs/month.md, run in a shell as written, give the figures that the page states."""

import csv
import os
import re
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import pytest

from tests.support.programs import ROOT

GUIDE = (ROOT / "docs" / "month.md").read_text()


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.timeout(400)  # fifteen commands, each a process of its own
def test_the_guide_leads_from_a_deck_to_paid_invoices(tmp_path):
    script = "".join(re.findall(r"```sh\n(.*?)```", GUIDE, re.DOTALL))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    result = subprocess.run(
        ["bash", "-ec", script],
        cwd=tmp_path,
        env={**os.environ, "PATH": path},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        check=False,
    )
    assert result.returncode == 0, result.stderr
    assert "the law requires" not in result.stderr

    assert "0.1200 USD" in result.stdout
    stated = re.findall(r"^\| `c\d` \| ([\d.]+) \|", GUIDE, re.MULTILINE)
    assert [Decimal(cdr["amount"]) for cdr in rows(tmp_path / "charged.csv")] == list(map(Decimal, stated))
    [disputed] = rows(tmp_path / "dispute.csv")
    assert (disputed["their_price"], disputed["our_price"]) == ("0.450000", "0.400000")

    totals = re.findall(r"^\| (acme|bakery) \|.* ([\d.]+) \|$", GUIDE, re.MULTILINE)
    assert re.findall(r"2026-03 +(\w+) +([\d.]+) +USD +paid ", result.stdout) == totals
    assert [pdf.read_bytes()[:4] for pdf in (tmp_path / "invoices").iterdir()] == [b"%PDF"] * 2
    assert "No faults in 2 accounts" in result.stdout
