import pytest


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    """Commands find the settings of the test's folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RATER_CONFIG", raising=False)
