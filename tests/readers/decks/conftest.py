import pytest

from tests.support.file_commands import Importer


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.setenv("RATER_CACHE_DIR", str(tmp_path / "cache"))
    return Importer(tmp_path)
