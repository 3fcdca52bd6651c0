import configparser
import os
import pty
import re
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import pytest

from rater.errors import RaterError
from rater.runtime.settings import load_settings
from tests.support.programs import RATER, run_rater


def manager_conf(text):
    parser = configparser.ConfigParser(interpolation=None)
    parser.read_string(text)
    return parser


def test_with_no_terminal_it_asks_nothing_and_prints_the_secret_it_stored(tmp_path):
    result = run_rater("init", cwd=tmp_path, stdin="")
    path = tmp_path / "rater.toml"
    [switch] = load_settings(path).switch
    assert (result.returncode, path.stat().st_mode & 0o777) == (0, 0o600)
    assert manager_conf(result.stdout)[switch.username]["secret"] == switch.secret
    assert (switch.address, switch.trunks) == ("127.0.0.1:5038", ["trunk*"])
    assert "rater doctor" in result.stderr
    assert switch.secret not in result.stderr


def test_on_a_terminal_it_asks(tmp_path):
    keyboard, terminal = pty.openpty()
    os.write(keyboard, b"FreeSWITCH\n\ncarrier-a, backup*\n")
    subprocess.run([*RATER, "init"], cwd=tmp_path, stdin=terminal, stderr=terminal, check=True, timeout=60)
    os.close(keyboard)
    os.close(terminal)
    [switch] = load_settings(tmp_path / "rater.toml").switch
    assert (switch.kind, switch.address) == ("freeswitch", "127.0.0.1:8021")
    assert switch.trunks == ["carrier-a", "backup*"]


def test_it_never_overwrites_and_never_repeats_a_secret(rater):
    rater("init")
    first = Path("rater.toml").read_text()
    with pytest.raises(RaterError, match="never overwritten"):
        rater("init", "--kind", "freeswitch")
    assert Path("rater.toml").rename("first.toml").read_text() == first
    rater("init")
    secret = load_settings().switch[0].secret
    assert re.fullmatch("[0-9a-f]{40}", secret)
    assert secret not in first


def test_the_freeswitch_snippet_has_the_secret_and_the_port(rater):
    printed = ElementTree.fromstring(rater("init", "--kind", "freeswitch", "--port", 8022).stdout)
    values = {param.get("name"): param.get("value") for param in printed.iter("param")}
    assert (values["password"], values["listen-port"]) == (load_settings().switch[0].secret, "8022")


def test_a_switch_on_another_machine_is_told_this_machine_s_address(rater):
    printed = rater("init", "--host", "192.0.2.1", "--address", "192.0.2.7").stdout
    manager = manager_conf(printed)
    assert (manager["general"]["bindaddr"], manager["rating"]["permit"]) == ("0.0.0.0", "192.0.2.7")
    assert load_settings().switch[0].authorise_listen == "192.0.2.7:4573"
    assert "RATER_ADDRESS=192.0.2.7:4573" in rater("init", "--show", "rater.conf").stdout
    assert rater("init", "--show", "manager.conf").stdout.strip() == printed.strip()


def test_the_freeswitch_dialplan_asks_where_rater_listens(rater):
    rater("init", "--kind", "freeswitch", "--host", "192.0.2.1", "--address", "192.0.2.7")
    assert "rater_address=192.0.2.7:8084" in rater("init", "--show", "rater.xml").stdout


def test_odd_text_stays_text_in_the_settings(rater):
    rater("init", "--trunks", 'a"b\\c', "--trunks", "é#{{x}}", "--data-dir", "my 'data'")
    settings = load_settings()
    assert (settings.switch[0].trunks, settings.data_dir.name) == (['a"b\\c', "é#{{x}}"], "my 'data'")


@pytest.mark.parametrize(
    "option",
    [
        "--kind=yate",
        "--host=pbx:5038",
        "--name=a b",
        "--address=here",
        "--listen=9480",
        "--trunks=a\nb",
        "--show=x",
    ],
)
def test_a_bad_option_is_named_and_nothing_is_written(rater, tmp_path, option):
    with pytest.raises(RaterError, match=option.partition("=")[0]):
        rater("init", option)
    assert list(tmp_path.iterdir()) == []
