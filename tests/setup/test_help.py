"""What the command line says of itself."""

import os
import shlex
import subprocess

import pytest
import typer

from rater.cli.examples import EXAMPLES
from rater.cli.main import _build, _take_config
from rater.cli.polish import polish, wrong_name
from tests.support.programs import RATER, run_rater
from tests.support.runtimes import write_plan


@pytest.fixture
def root():
    command = typer.main.get_command(_build(""))
    polish(command)
    return command


def walk(command, path=""):
    yield path, command
    for name, each in getattr(command, "commands", {}).items():
        yield from walk(each, f"{path} {name}".lstrip())


def test_every_command_has_examples_that_it_accepts(root, monkeypatch):
    monkeypatch.setenv("RATER_CONFIG", "")
    commands = {path: command for path, command in walk(root) if not hasattr(command, "commands")}
    assert commands.keys() == EXAMPLES.keys()
    for path, examples in EXAMPLES.items():
        for words in examples:
            commands[path].make_context(path, _take_config(shlex.split(words)))


def test_help_has_whole_summaries_and_no_python_types(root):
    for path, command in walk(root):
        text = command.get_help(typer.Context(command, info_name=path))
        assert not [each for each in ("<str>", "<list", "<int>", "<path>") if each in text], path
        assert not [line for line in text.partition("Commands:")[2].splitlines() if line.endswith("...")], (
            path
        )
        assert hasattr(command, "commands") or f"rater {path}" in text


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ("account remove acme", "Did you mean 'close' or 'erase'?"),
        ("token delete", "Did you mean 'revoke'?"),
        ("acount list", "Did you mean 'account'?"),
        ("account reusme", "Did you mean 'resume'?"),
        ("account rename", "See `rater account --help`."),
        ("cdr remove", "See `rater cdr --help`."),
    ],
)
def test_a_suggestion_is_close_in_meaning(root, words, advice):
    assert wrong_name(root, words.split()).endswith(advice)


def test_a_wrong_command_is_a_usage_error():
    done = run_rater("account", "remove", "acme")
    assert (done.returncode, "'close'" in done.stderr, "resume" in done.stderr) == (2, True, False)


@pytest.mark.parametrize(
    ("line", "offered"), [("rater acc", "account"), ("rater account add x --pre", "--prepaid")]
)
def test_the_shell_completes_commands_and_flags(line, offered):
    asked = {"_RATER_COMPLETE": "complete_bash", "COMP_WORDS": line, "COMP_CWORD": str(line.count(" "))}
    done = subprocess.run(RATER, env=os.environ | asked, capture_output=True, text=True, check=True)
    assert done.stdout.split() == [offered]


def test_a_plan_is_also_looked_for_in_tariffs_dir(tmp_path):
    (tmp_path / "prices").mkdir()
    (tmp_path / "rater.toml").write_text('tariffs_dir = "prices"\n')
    os.rename(write_plan(tmp_path, "0.37"), tmp_path / "prices/retail.toml")
    for name in ("retail", "retail.toml"):
        assert "0.37" in run_rater("quote", "0201234567", "60", "--plan", name, cwd=tmp_path).stdout
    os.rename(write_plan(tmp_path, "0.41"), tmp_path / "retail.toml")
    assert "0.41" in run_rater("quote", "0201234567", "60", "--plan", "retail.toml", cwd=tmp_path).stdout
