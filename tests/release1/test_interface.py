"""What release 1 offered without any stored data, and that the comparisons notice a loss."""

import inspect

import pytest

import rater
from rater.runtime.settings import load_settings
from tests.release1 import questions
from tests.release1.comparing import api_differences, command_differences, differences, output_differences
from tests.release1.installation import HERE, frozen_json

LEGS = frozen_json("legs.json")
SETTINGS = frozen_json("settings.json")


def test_no_command_or_flag_is_gone_or_changed():
    assert not list(command_differences(frozen_json("command-line.json.xz"), questions.command_line()))


def test_the_python_names_keep_their_shape():
    old = frozen_json("python.json")
    assert set(old["names"]) <= set(rater.__all__)
    assert issubclass(rater.NoPriceError, rater.RaterError)
    found = rater.quote(str(HERE / "tariffs" / "own.toml"), "0201234567", 61)
    assert isinstance(found, rater.Quote)
    assert [name for name in old["Quote"] if not hasattr(found, name)] == []
    parameters = list(inspect.signature(rater.quote).parameters.values())
    kept, added = parameters[: len(old["quote"])], parameters[len(old["quote"]) :]
    assert [str(each.replace(annotation=each.empty)) for each in kept] == old["quote"]
    assert all(each.default is not each.empty for each in added)


@pytest.mark.parametrize("name", SETTINGS)
def test_settings_load_with_the_same_values_and_defaults(name, monkeypatch):
    monkeypatch.setenv("RELEASE1_SECRET", "test-only")
    values = questions.settings_values(load_settings, HERE / "settings" / name)
    assert not list(differences(SETTINGS[name], values))


@pytest.mark.parametrize("recording", LEGS)
def test_a_recording_filtered_as_release_1_had_it_gives_the_same_legs(recording, tmp_path):
    assert questions.replayed_legs(recording, tmp_path) == LEGS[recording]


@pytest.mark.parametrize(
    ("change", "breaks"),
    [
        (lambda api, schemas: api["paths"].pop("/api/v1/quote"), True),
        (lambda api, schemas: api["paths"]["/api/v1/cdrs"]["get"]["parameters"].pop(), True),
        (lambda api, schemas: schemas["AccountView"]["properties"].pop("balance"), True),
        (lambda api, schemas: schemas["AccountView"]["properties"]["balance"].update(type="number"), True),
        (lambda api, schemas: schemas["NewUsage"]["required"].append("trunk"), True),
        (lambda api, schemas: schemas["NewUsage"]["properties"]["service"]["enum"].remove("mms"), True),
        (lambda api, schemas: schemas["UsageBatch"]["properties"]["records"].update(maxItems=10), True),
        (lambda api, schemas: schemas["NewUsage"]["properties"].update(more={"type": "string"}), False),
        (lambda api, schemas: schemas["AccountView"]["required"].append("more"), False),
    ],
)
def test_the_comparison_of_apis_tells_a_loss_from_an_addition(change, breaks):
    changed = frozen_json("openapi.json.xz")
    change(changed, changed["components"]["schemas"])
    assert bool(list(api_differences(frozen_json("openapi.json.xz"), changed))) == breaks


@pytest.mark.parametrize(
    ("change", "breaks"),
    [
        (lambda commands: commands.pop("rater cdr show"), True),
        (lambda commands: commands["rater account topup"]["flags"].pop("--ref"), True),
        (lambda commands: commands["rater account topup"]["flags"]["--note"].update(required=True), True),
        (lambda commands: commands["rater addon add"]["flags"]["--units"].update(default=2), True),
        (lambda commands: commands["rater audit"]["flags"].update(commands["rater rerate"]["flags"]), False),
    ],
)
def test_the_comparison_of_commands_tells_a_loss_from_an_addition(change, breaks):
    changed = frozen_json("command-line.json.xz")
    change(changed)
    assert bool(list(command_differences(frozen_json("command-line.json.xz"), changed))) == breaks


def test_the_comparison_of_outputs_notices_one_changed_cent_in_every_format(answers):
    for question in [*questions.INVOICES[3:6], *questions.COMMANDS[-2:]]:
        assert output_differences(question, answers[question], answers[question].replace("29.51", "29.52"))


def test_a_cdr_column_may_only_be_added_at_the_end():
    assert not output_differences("cdr export", "id,amount\n1,2\n", "id,amount,cost\n1,2,3\n")
    assert output_differences("cdr export", "id,amount\n1,2\n", "id,cost,amount\n1,3,2\n")
