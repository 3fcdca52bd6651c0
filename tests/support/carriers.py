"""A carrier's tariff, and settings whose trunk `trunk-a` has it as its cost plan."""

from typer.testing import CliRunner

from rater.cli.main import _build
from rater.errors import RaterError
from tests.support.file_commands import Outcome


def carrier_plan(folder, name="carrier", currency="EUR", mobile="0.0333", more=""):
    path = folder / f"{name}.toml"
    path.write_text(
        f'currency = "{currency}"\nplaces = 4\nrounding = "up"\nincrement = "30/6"\n'
        '[[rate]]\nname = "Netherlands"\nto = "+31"\nper_minute = "0.01"\n'
        f'[[rate]]\nname = "Netherlands mobile"\nto = "+316"\nper_minute = "{mobile}"\n{more}'
    )
    return str(path)


def write_settings(folder, plan, more="", trunk="trunk-a"):
    path = folder / "rater.toml"
    path.write_text(
        f'{more}\n[[switch]]\nname = "pbx1"\nsecret = "test-only"\nport = 1\n'
        f'[[switch.trunk]]\nname = "{trunk}"\ncost_plan = "{plan}"\n'
    )
    return path


def invoke(*arguments):
    """A command, in this process."""
    words = list(map(str, arguments))
    result = CliRunner().invoke(_build(words[0]), words)
    if result.exception and not isinstance(result.exception, SystemExit | RaterError):
        raise result.exception
    refusal = str(result.exception) if isinstance(result.exception, RaterError) else ""
    return Outcome(result.exit_code, result.stdout, result.stderr + refusal)
