import pytest
import typer
from typer.testing import CliRunner

from rater.cli import setup
from rater.cli.account_import import import_accounts
from rater.errors import RaterError


@pytest.fixture
def rater(tmp_path, monkeypatch):
    """Runs a set-up command in this process, in the test's folder. A RaterError is raised."""
    monkeypatch.chdir(tmp_path)
    app = typer.Typer()
    setup.register(app)
    app.command("import")(import_accounts)

    def run(*arguments):
        result = CliRunner().invoke(app, list(map(str, arguments)))
        if isinstance(result.exception, RaterError):
            result.exception.stderr = result.stderr
        if not isinstance(result.exception, SystemExit | None):
            raise result.exception
        return result

    return run


@pytest.fixture
def configured(tmp_path):
    """Settings with the embedded store, no switch and no HTTP."""
    (tmp_path / "rater.toml").write_text('[http]\nlisten = ""\n[store]\ntimeout_seconds = 30\n')
