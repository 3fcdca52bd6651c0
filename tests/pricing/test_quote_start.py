"""A plain `rater quote` does without typer, and must still read its line as typer does."""

import inspect

import pytest
import typer
from hypothesis import example, given, settings
from hypothesis import strategies as st

from rater.cli.main import _build
from rater.cli.quoting import print_quote, read_plain_arguments
from tests.support.programs import run_rater
from tests.support.runtimes import write_plan

HEAVY = {
    "aiohttp", "asyncio", "babel", "click", "holidays", "logging", "phonenumbers", "pydantic", "redis",
    "sqlite3", "subprocess", "tempfile", "typer",
    "rater.ledger.ledger", "rater.carriers.costs", "rater.tariff.compiler",
}  # fmt: skip
COMMAND = typer.main.get_command(_build("quote")).commands["quote"]
OPTIONS = [each.opts[0] for each in COMMAND.params if each.param_type_name == "option"]
VALUES = st.sampled_from(["0612345678", "1:05", "-", "", "a=b", "-5", "--json", "--", "--help", "--pl"])
PIECES = st.one_of(
    st.tuples(VALUES),
    st.tuples(st.sampled_from(OPTIONS), VALUES),
    st.tuples(st.builds("{}={}".format, st.sampled_from(OPTIONS), VALUES)),
)


@settings(max_examples=300)
@given(st.lists(PIECES, max_size=3).flatmap(lambda more: st.permutations([("112",), ("--plan", "p"), *more])))
@example([("112", "60", "--plan=p", "--addon", "a", "--addon=b", "--at", "1", "--at", "2", "--json")])
def test_a_line_that_is_read_without_typer_means_the_same(pieces):
    words = [word for piece in pieces for word in piece]
    if (plain := read_plain_arguments(words)) is not None:
        ours = inspect.signature(print_quote).bind(**plain)
        ours.apply_defaults()
        theirs = COMMAND.make_context("quote", words).params
        assert ours.arguments | {"addon": list(plain.get("addon", ()))} == theirs | {
            "addon": list(theirs["addon"] or ())
        }


@pytest.mark.parametrize("option", OPTIONS)
def test_every_option_is_read_without_typer(option):
    assert read_plain_arguments(["112", "--plan", "p", option, "60"])


def test_a_quote_imports_nothing_heavy_also_with_settings_and_a_published_plan(tmp_path):
    (tmp_path / "tariffs").mkdir()
    plan = write_plan(tmp_path / "tariffs", "0.10")
    (tmp_path / "rater.toml").write_text('[[switch]]\nname = "pbx1"\nkind = "asterisk"\nsecret = "x"\n')
    assert run_rater("tariff", "publish", plan, cwd=tmp_path).returncode == 0
    words = ["quote", "--plan", plan.rpartition("/")[2], "0201234567", "1:05"]
    by_typer = run_rater(*words[:3], "--", *words[3:], cwd=tmp_path)  # and it compiles the plan
    plain = run_rater(*words, cwd=tmp_path, env={"PYTHONPROFILEIMPORTTIME": "1"})
    assert by_typer.stdout.splitlines()[:5] == plain.stdout.splitlines()[:5]
    assert plain.stdout.startswith("0.2000 EUR")
    imported = {line.rpartition("|")[2].strip() for line in plain.stderr.splitlines()}
    assert "rater.runtime.settings" in imported
    assert imported & HEAVY == set()
