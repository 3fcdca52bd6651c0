"""The account commands, with no daemon running."""

import pytest

from tests.support.installation import Installation
from tests.support.programs import run_rater


@pytest.fixture
def rater(tmp_path):
    return Installation(tmp_path)


def test_an_account_is_set_up_paid_into_limited_and_shown(rater):
    rater.run(
        "account", "add", "acme", "--plan", "telfort/opmaat", "--prepaid", "--cap", "20/day/international"
    )
    rater.run("account", "topup", "acme", "10,50", "--reference", "bank-1")
    rater.run("account", "adjust", "acme", "-0.25")
    rater.run("account", "set", "acme", "--max-calls", "3", "--bar", "premium")
    rater.run("line", "add", "acme", "sales", "--number", "06 1234 5678", "--variant", "sim-only")
    rater.run("addon", "add", "acme", "pool", "--units", "3")
    rater.run("account", "suspend", "acme", "--reason", "unpaid")

    shown = rater.json("account", "show", "acme")
    assert (shown["balance"], shown["max_calls"], shown["bars"]) == ("10.25", 3, ["premium"])
    assert (shown["lines"][0]["numbers"], shown["lines"][0]["kind"]) == (["+31612345678"], "mobile")
    assert [bundle["left"] for bundle in shown["bundles"]] == [18_000]
    text = rater.run("account", "show", "acme").stdout
    assert [word for word in ("10.25 EUR", "unpaid", "pool x3", "international") if word not in text] == []
    assert "suspended" in rater.run("account", "list").stdout


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["account", "show", "nobody"], "no account 'nobody'"),
        (["account", "add", "acme", "--plan", "allbest/per-minut"], "allbest/per-minute"),
        (["account", "add", "acme", "--plan", "allbest/per-minute", "--cap", "20"], "20/day"),
        (["rerate"], "--unrated"),
        (["audit", "--config", "absent.toml"], "absent.toml"),
    ],
)
def test_a_wrong_argument_is_one_message(rater, arguments, words):
    done = rater.attempt(*arguments)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1)
    assert words in done.stderr


def test_settings_are_found_by_flag_or_environment(rater, tmp_path_factory):
    elsewhere, path = tmp_path_factory.mktemp("elsewhere"), str(rater.folder / "rater.toml")
    assert "rater init" in run_rater("account", "list", cwd=elsewhere).stderr
    run_rater("--config", path, "account", "add", "acme", "--plan", "allbest/unlimited", cwd=elsewhere)
    assert "acme" in run_rater("account", "list", cwd=elsewhere, env={"RATER_CONFIG": path}).stdout


def test_the_help_lists_every_command():
    from rater.cli.main import COMMANDS

    listing = run_rater("--help").stdout.split()
    assert [command for command in COMMANDS if command not in listing] == []
