"""What `rater init` prints, pasted into a real switch, passes `rater doctor`."""

import json

import pytest

from tests.support.asterisk import TESTER, LiveAsterisk
from tests.support.namespace import loopback_only
from tests.support.programs import run_rater

pytestmark = pytest.mark.system


def test_asterisk_takes_the_printed_manager_conf(tmp_path):
    with loopback_only():
        asterisk = LiveAsterisk(tmp_path)
        try:
            printed = run_rater("init", "--port", asterisk.settings["port"], cwd=tmp_path, stdin="").stdout
            (asterisk.etc / "manager.conf").write_text(printed + TESTER)
            asterisk.start()
            result = run_rater("doctor", "--json", cwd=tmp_path)
        finally:
            asterisk.close()
    levels = {each["check"]: each["level"] for each in json.loads(result.stdout)}
    assert result.returncode == 0, result.stdout
    assert {levels[f"pbx1 {check}"] for check in ("login", "permissions", "timestamps", "trunks")} == {"ok"}
