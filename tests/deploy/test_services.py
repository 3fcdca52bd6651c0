"""The systemd units and the Compose file."""

import subprocess
import sys

import pytest
import yaml

from rater.machine.shipped import DEPLOY
from rater.runtime.settings import load_settings
from tests.support.programs import require_program

DOCKER = DEPLOY / "docker"
SERVICES = yaml.safe_load((DOCKER / "compose.yaml").read_text())["services"]


def analyze(*arguments):
    command = [require_program("systemd-analyze"), *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.mark.system
def test_systemd_finds_no_fault_in_the_units(tmp_path):
    for unit in (DEPLOY / "systemd").iterdir():
        # It checks that each program exists.
        (tmp_path / unit.name).write_text(unit.read_text().replace("/opt/rater/bin/rater", sys.executable))
    result = analyze("verify", *tmp_path.iterdir())
    assert result.returncode == 0, result.stderr
    assert "rater" not in result.stderr  # an unknown key is only a warning


@pytest.mark.system
def test_systemd_rates_the_daemon_s_exposure_at_most_2_out_of_10():
    result = analyze("security", "--offline=true", "--threshold=20", DEPLOY / "systemd" / "rater.service")
    assert result.returncode == 0, result.stdout + result.stderr


def test_every_file_that_compose_mounts_exists():
    mounts = [volume.split(":")[0] for service in SERVICES.values() for volume in service["volumes"]]
    missing = [mount for mount in mounts if mount.startswith(".") and not (DOCKER / mount).exists()]
    assert missing == ["./tariffs"]  # the operator's own; Docker makes the folder


def test_the_container_s_settings_load_and_are_what_prometheus_scrapes(monkeypatch):
    for name in SERVICES["rater"]["environment"]:
        monkeypatch.setenv(name, f"value of {name}")
    settings = load_settings(DOCKER / "rater.toml")
    [job] = yaml.safe_load((DEPLOY / "prometheus" / "prometheus.yml").read_text())["scrape_configs"]
    assert job["static_configs"] == [{"targets": [settings.http.listen]}]
    assert settings.store.url == "value of RATER_STORE_URL"
    assert f"rater-data:{settings.data_dir}" in SERVICES["rater"]["volumes"]
