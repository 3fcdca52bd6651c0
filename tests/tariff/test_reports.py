"""`rater tariff check`, `show`, `diff` and `list`."""

import pytest
import typer
from typer.testing import CliRunner

from rater.cli.tariff import register


@pytest.fixture
def run(monkeypatch, tmp_path):
    monkeypatch.setenv("RATER_CACHE_DIR", str(tmp_path / "cache"))
    app = typer.Typer()
    register(app)

    def invoke(*arguments, status=0):
        result = CliRunner().invoke(app, ["tariff", *arguments], catch_exceptions=False)
        assert result.exit_code == status
        return result.stdout.splitlines()

    return invoke


def has(lines, *words):
    return any(all(word in line for word in words) for line in lines)


def test_check_finds_komros_slips(run):
    lines = run("check", "komro/komrotel")
    for name in ("Côte d'Ivoire", "11833", "11880", "Samoa", "Mariana"):
        assert has(lines, "priced twice", name)
    assert has(lines, "mobile far cheaper than fixed", "Estonia")
    assert has(lines, "never matches", "United States mobile")
    assert not has(lines, "time bands")
    assert not has(lines, "net and gross")


def test_check_finds_each_kind_of_slip(run, write_plan):
    plan = write_plan("""country = "NL"
        vat_percent = 21
        band = [
            { name = "day", days = "mon-fri", from = "08:00", until = "19:00" },
            { name = "night", days = "mon-sat", from = "18:00", until = "08:00" },
        ]
        rate = [
            { to = "NL", band = "day", per_minute = "0.10", printed = "0.15" },
            { to = "NL", band = "night", per_minute = "0.05", printed = "0.06" },
            { to = "112", per_minute = 1 },
            { name = "Late", to = "+33", per_minute = 1, valid_from = 2026-02-01, valid_until = 2026-01-01 },
        ]""")
    lines = run("check", plan, "--strict", status=1)
    assert has(lines, "hole in time bands", "sat 08:00-18:00; sun 00:00-24:00")
    assert has(lines, "time bands overlap", "mon, tue, wed, thu, fri 18:00-19:00")
    assert has(lines, "never matches", "112 is an emergency number")
    assert has(lines, "never matches", "Late", "ends before it begins")
    assert has(lines, "countries with no price", "Belgium")
    assert [line for line in lines if "net and gross" in line] == [
        "net and gross disagree: plan.toml, rate #1 (NL): 0.10 with 21% VAT is 0.12, not 0.15"
    ]


def test_check_does_not_take_an_override_for_a_slip(run, write_plan):
    plan = write_plan('extends = "allbest/per-minute"\nrate = [{ to = "NL mobile", per_minute = 1 }]')
    assert not has(run("check", plan), "priced twice")


def test_show_prints_the_prices_in_force_and_the_terms(run, write_plan):
    plan = write_plan('extends = "peoplefone/fonbox-24m"\nrate = [{ to = "+48 801 4", per_minute = "7.77" }]')
    lines = run("show", plan)
    assert has(lines, "National mobile", "0.11 a minute at 1/1")
    assert has(lines, "7.77 a minute", "+48 801 4")
    assert has(lines, "to +488044; T1")
    assert has(lines, "37.70 a month")


def test_diff_prints_only_what_a_new_version_changes(run, write_plan):
    plan = write_plan("""extends = "allbest/per-minute"
        vat_percent = 9
        [[version]]
        valid_from = 2100-01-01
        rate = [
            { name = "Cheap", class = "international", to = "BE mobile", per_minute = "0.10" },
            { name = "New", to = "+800", per_minute = 0 },
        ]""")
    assert run("diff", "allbest/per-minute", plan) == [
        "~ vat_percent: 21 -> 9",
        "~ Cheap (to BE mobile): 0.04 to start + 0.27 a minute at 1/1 -> 0.10 a minute at 1/1",
        "+ New (to +800): free",
    ]
    assert run("diff", plan, plan, "--new-at", "2099-01-01") == []


def test_list_names_the_built_in_plans(run):
    assert [line.split()[0] for line in run("list")] == [
        "allbest/per-minute", "allbest/unlimited", "example/uk-business", "example/uk-carrier",
        "example/us-business", "example/us-carrier", "komro/komrotel", "peoplefone/fonbox-12m",
        "peoplefone/fonbox-24m", "telfort/flexible-start", "telfort/opmaat",
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("country", "to", "mend"),
    [
        ("US", '"1907"', '"+1907"'),
        ("US", '["+1808", "907"]', '"+1907"'),
        ("US", '"1907xxxxxxx"', '"+1907xxxxxxx"'),
        ("NL", '"3120"', '"+3120"'),
        ("NL", '"49"', '"+49"'),
        ("PL", '"22"', '"+4822"'),
        ("NL", '"+49030"', '"+4930"'),
        ("NL", '"=+49"', '"+49"'),
    ],
)
def test_check_gives_the_mend_for_a_destination_that_matches_no_number(run, write_plan, country, to, mend):
    plan = write_plan(f'country = "{country}"\nrate = [{{ to = {to}, per_minute = 1 }}]')
    assert has(run("check", plan), "never matches", mend)


def test_check_leaves_real_short_codes_alone_and_warns_of_a_missing_time_zone(run, write_plan):
    lines = run("check", write_plan('country = "US"\nrate = [{ to = ["411", "988"], per_minute = 1 }]'))
    assert not has(lines, "never matches") and has(lines, "no time zone", "cut in UTC")
