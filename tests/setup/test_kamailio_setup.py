import json
import re

import pytest

from rater.charging.settings import ChargingSettings
from rater.errors import RaterError
from rater.machine.shipped import DEPLOY
from rater.runtime.settings import load_settings
from rater.web.tokens import Tokens

SWITCH = '[[switch]]\nname = "proxy"\nkind = "kamailio"\n'


def trunk(name, address="192.0.2.20", more=""):
    return f'[[switch.trunk]]\nname = "{name}"\naddress = "{address}"\n{more}'


def findings(rater):
    results = json.loads(rater("doctor", "--json").stdout)
    return [(each["check"], each["level"]) for each in results if each["check"].startswith("proxy")]


def test_init_prints_the_script_and_its_trunks_as_they_are_shipped(rater):
    done = rater("init", "--kind", "kamailio", "--trunks", "trunk=192.0.2.20:5060")
    assert done.stdout.strip() == (DEPLOY / "kamailio" / "rater.cfg").read_text().strip()
    assert "--calls-only" in done.stderr
    for name in ("rater-trunks.cfg", "kamailio.cfg"):
        assert rater("init", "--show", name).stdout == (DEPLOY / "kamailio" / name).read_text()


def test_the_script_asks_where_the_api_listens(rater):
    done = rater("init", "--kind", "kamailio", "--listen", "0.0.0.0:9000")
    assert 'RATER_URL "http://127.0.0.1:9000"' in done.stdout
    with pytest.raises(RaterError, match="no trunk with an address"):
        rater("init", "--show", "rater-trunks.cfg")


def test_the_script_passes_the_default_emergency_numbers():
    [numbers] = re.findall(r'RATER_EMERGENCY "\^\((.*)\)\$"', (DEPLOY / "kamailio" / "rater.cfg").read_text())
    assert set(numbers.split("|")) == set(ChargingSettings().emergency_numbers)


def test_the_trunks_file_follows_the_causes_and_priorities(rater, tmp_path):
    (tmp_path / "rater.toml").write_text(
        f"{SWITCH}failover_causes = [17, 41]\n{trunk('a')}{trunk('b', '[::1]:5070', 'priority = -1')}"
    )
    text = rater("init", "--show", "rater-trunks.cfg").stdout
    assert 'RATER_FAILOVER_CAUSES "^(17|41)$"' in text
    assert re.findall(r'rater_routes\) = "(\w)"', text) == ["a", "b"]


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        (SWITCH + trunk("a", "sip:192.0.2.20"), "address: write"),
        (SWITCH + trunk("a", "192.0.2.20:70000"), "address: write"),
        (SWITCH + trunk("a", 'x\\"; exit'), "address: write"),
        (SWITCH + trunk("a*"), "needs a name of letters"),
        (SWITCH + 'cdr_file = "acc.csv"', "cdr_file is not for Kamailio"),
        ('[[switch]]\nname = "pbx"\nsecret = "s"\n' + trunk("a"), "for Kamailio only"),
    ],
)
def test_settings_that_cannot_work_are_refused(tmp_path, settings, complaint):
    (tmp_path / "rater.toml").write_text(settings)
    with pytest.raises(RaterError, match=complaint):
        load_settings(tmp_path / "rater.toml")


def test_doctor_names_what_kamailio_lacks(rater, tmp_path):
    path, store = tmp_path / "rater.toml", 'data_dir = "state"\n[store]\ntimeout_seconds = 30\n'
    path.write_text(f'{store}[http]\nlisten = ""\n{SWITCH}{trunk("a")}{trunk("b", "")}')
    assert findings(rater) == [
        ("proxy API", "fail"),
        ("proxy token", "warning"),
        ("proxy trunks", "fail"),
        ("proxy trunks", "warning"),
        ("proxy script", "skipped"),
    ]
    priced = trunk("a", more='cost_plan = "allbest/per-minute"')
    path.write_text(f'{store}[http]\nlisten = "127.0.0.1:0"\n{SWITCH}{priced}')
    Tokens(tmp_path / "state").add("kamailio", "calls-only")
    assert [level for _, level in findings(rater)] == ["ok", "ok", "ok", "skipped"]
