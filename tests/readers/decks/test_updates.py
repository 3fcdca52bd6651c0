"""`tariff import --update`: each row takes effect on its date, and earlier calls keep their price."""

import pytest

from tests.support.programs import DATA, run_rater

FILES = DATA / "files"
HEAD = "Destination,Prefix,Rate,Effective Date,Status\n"
ENDS = "Destination,Prefix,Rate,Effective Date,End Date\n"
UK, MOBILE, FRANCE = "+442071234567", "+447700900123", "+33123456789"


@pytest.fixture
def january(load):
    assert load(FILES / "deck-january.csv").status == 0
    return load


def update(load, deck, *flags):
    """Applies it twice, as the second time must change nothing."""
    outcome = load(deck, "--update", *flags, currency="")
    assert outcome.status == 0, outcome.stderr
    files = tariff_files(load)
    assert "No price of" in load(deck, "--update", *flags).stdout
    assert tariff_files(load) == files
    return outcome


def tariff_files(load):
    return [path.read_bytes() for path in (load.plan, *load.plan.parent.glob("*.rates.csv"))]


def costs(load, number, *days, **more):
    """On days of 2026, at midnight."""
    found = (load.cost(number, at=f"2026-{day}T00:00:00+00:00", **more) for day in days)
    return " ".join("-" if cost is None else f"{cost.normalize():f}" for cost in found)


def test_a_full_deck_changes_a_price_on_its_date(january):
    outcome = update(january, FILES / "deck-march.csv")
    assert costs(january, MOBILE, "03-10", "03-15", "03-16") == "0.05 0.08 0.08"
    assert "increase: UK Mobile (+447): 0.05 -> 0.08, from 2026-03-15" in outcome.stdout
    assert "1 increase, 0 decreases, 0 new, 0 ended" in outcome.stdout


def test_an_amendment_keeps_the_codes_that_it_lacks(january):
    assert "Taken as an amendment" in update(january, FILES / "deck-amendment.csv").stderr
    assert costs(january, FRANCE, "03-16", "12-31") == "0.02 0.02"
    assert costs(january, MOBILE, "03-10", "03-16") == "0.05 0.08"


WITHOUT_MOBILE = HEAD + "UK,44,0.010,2026-01-01,No change\nFrance,33,0.015,2026-03-15,Decrease\n"


def test_a_full_deck_ends_the_codes_that_it_lacks_and_says_so(january):
    outcome = update(january, WITHOUT_MOBILE)
    assert costs(january, MOBILE, "03-14", "03-15") == "0.05 0.01"
    assert "Taken as a full deck" in outcome.stderr
    assert "ended: UK Mobile (+447): 0.05 -> as +44, 0.01 a minute" in outcome.stdout


def test_flags_overrule_what_is_assumed(january):
    update(january, WITHOUT_MOBILE, "--amendment")
    assert costs(january, MOBILE, "06-01") == "0.05"
    outcome = update(january, FILES / "deck-amendment.csv", "--full", "--valid-from", "2026-04-01")
    assert costs(january, FRANCE, "03-31", "04-01") == "0.015 -"
    assert "France (+33): 0.015 -> unrated" in outcome.stdout


@pytest.mark.parametrize(
    "deck", [HEAD + "UK,44,0.02,2026-02-01,Increase\nM,447,0.06,2026-02-01,\n", "prefix,price\n44,1\n447,1\n"]
)
def test_a_file_of_nothing_but_changes_ends_nothing(january, deck):
    update(january, deck)
    assert january.cost(FRANCE, at="2100-01-01T00:00:00+00:00")


@pytest.mark.parametrize(
    "deck",
    [
        HEAD + "UK Mobile,447,0.050,2026-04-01,Deleted\n",
        HEAD + "UK Mobile,447,,2026-04-01,Closed\nGermany,49,0.03,2026-04-01,New\n",
        HEAD + "UK Mobile,447,0.050,2026-01-01,No change\nUK Mobile,447,-,2026-04-01,Removed\n",
        ENDS + "UK Mobile,447,0.050,2026-01-01,2026-03-31\n",
    ],
)
def test_a_code_that_ends_falls_to_the_shorter_prefix(january, deck):
    update(january, deck)
    assert costs(january, MOBILE, "03-31", "04-01") == "0.05 0.01"
    assert costs(january, FRANCE, "06-01") == "0.02"


def test_updates_in_a_row_make_one_history(january):
    for row in ("0.08,2026-03-15,Up", ",2026-05-01,Deleted", "0.06,2026-02-01,Up", "0.09,2026-07-01,New"):
        update(january, f"{HEAD}UK Mobile,447,{row}\n")
    update(january, f"{HEAD}UK Mobile,447,0.07,2026-03-15,Corrected\n")
    update(january, FILES / "deck-january.csv")
    days = "01-15", "02-15", "03-20", "05-15", "07-15"
    assert costs(january, MOBILE, *days) == "0.05 0.06 0.07 0.01 0.09"


def test_the_older_price_comes_back_after_a_price_with_an_end(january):
    update(january, ENDS + "UK Mobile,447,0.03,2026-03-01,2026-03-31\n")
    assert costs(january, MOBILE, "02-28", "03-31", "04-01") == "0.05 0.03 0.05"
    update(january, HEAD + "UK Mobile,447,0.07,2026-03-15,\n")
    assert costs(january, MOBILE, "03-14", "03-15", "04-01") == "0.03 0.07 0.07"


def test_a_price_with_an_end_does_not_end_the_equal_one_that_follows_it(january):
    update(january, HEAD + "Germany,49,0.03,2026-04-01,New\n")
    update(january, ENDS + "Germany,49,0.03,2026-03-01,2026-03-31\n")
    assert costs(january, "+49301234567", "02-28", "03-01", "04-01") == "- 0.03 0.03"


def test_a_deletion_ends_a_codes_bands_and_one_price_replaces_them(load):
    rows = (f"{code},0.02,mon-fri\n{code},0.01,sat-sun\n" for code in (447, 33))
    load("prefix,price,days\n" + "".join(rows))
    update(load, HEAD + "UK Mobile,447,0.03,2026-04-01,\nFrance,33,,2026-04-01,Deleted\n")
    days = "03-28", "03-30", "04-04", "04-06"
    assert [costs(load, number, *days) for number in (MOBILE, FRANCE)] == [
        "0.01 0.02 0.03 0.03",
        "0.01 0.02 - -",
    ]


def test_a_row_with_no_date_takes_effect_now(load, monkeypatch):
    monkeypatch.setattr("rater.readers.decks.update.updating.now_us", lambda: 1_780_272_000_000_000)
    load("prefix,price\n44,0.01\n447,0.05\n33,0.02\n")
    update(load, "prefix,price,status\n447,0.08,\n33,,deleted\n")
    assert [costs(load, number, "05-31", "06-01") for number in (MOBILE, FRANCE)] == ["0.05 0.08", "0.02 -"]


def test_one_prefix_of_a_list_changes_and_keeps_the_terms_that_the_deck_lacks(load):
    load("prefix,price,increment,setup\n447 33,0.06,1/1,0.10\n")
    update(load, HEAD + "UK Mobile,447,0.12,2026-03-15,\n")
    assert [costs(load, number, "04-01", seconds=10) for number in (MOBILE, FRANCE)] == ["0.12", "0.11"]


def test_a_new_general_price_does_not_hide_an_unchanged_narrower_one(load):
    head = "npanxx,interstate,intrastate,indeterminate,effective date\n"
    load(head + "518555,0.01,0.02,0.03,2026-01-01\n")
    update(load, head + "518555,0.01,0.02,0.04,2026-03-01\n")
    found = [
        costs(load, "+15185550123", "04-01", caller=each) for each in ("+13105550100", "+12125550100", "")
    ]
    assert found == ["0.01", "0.02", "0.04"]


def test_prices_for_some_callers_have_their_own_history(load):
    head = "prefix,origin,price,effective date\n"
    load(head + "447,,0.20,2026-01-01\n447,31;49,0.03,2026-01-01\n")
    update(load, head + "447,31,0.04,2026-03-01\n")
    found = [costs(load, MOBILE, "04-01", caller=each) for each in ("+31201234567", "+4915112345678", "")]
    assert found == ["0.04", "0.03", "0.2"]


def test_finer_prices_get_the_places_that_they_need(january):
    update(january, HEAD + "UK,44,0.00125,2026-03-01,\n")
    assert costs(january, UK, "02-01", "03-01") == "0.01 0.00125"


def test_edits_to_the_tariff_and_its_table_are_kept(january):
    text = january.plan.read_text().partition("\n")[2] + '\n# Ours\n[[rate]]\nto = "+49"\nper_minute = 1\n'
    january.plan.write_text(text)
    table = january.plan.with_suffix(".rates.csv")
    table.write_text(
        "prefix;name;per_minute;valid_from;class;note\n44;UK;0,010;01.01.2026;;\n"
        "447;UK Mobile;0,050;01.01.2026;mobile;\n33;Françe;0,020;01.01.2026;;ask Zoë\n",
        encoding="cp1252",
    )
    update(january, FILES / "deck-march.csv", "--full")
    assert january.plan.read_text() == text
    assert "ask Zoë" in table.read_text()
    assert table.read_text().count(",mobile,") == 2
    assert [costs(january, number, "04-01") for number in (MOBILE, FRANCE, "+49301234567")] == [
        "0.08",
        "0.02",
        "1",
    ]


def test_a_tariff_of_written_rates_gets_a_table_and_its_rates_can_end(load):
    rates = (
        f'[[rate]]\nto = "+{to}"\nper_minute = {price}\n' for to, price in ((44, 0.01), (447, 0.05), (33, 1))
    )
    load.plan.write_text('currency = "EUR"\n' + "".join(rates))
    update(load, HEAD + "France,33,,2026-04-01,Deleted\n")
    assert "1 increase" in update(load, FILES / "deck-amendment.csv").stdout
    assert [costs(load, number, "03-01", "04-01") for number in (MOBILE, FRANCE)] == ["0.05 0.08", "1 -"]


@pytest.mark.parametrize(
    ("deck", "flags", "words"),
    [
        (HEAD + "UK,44,0.02,2026-03-01,\nFrance,33,abc,2026-03-01,\n", [], "--skip-rejected"),
        (
            HEAD + "UK,44,0.02,2026-03-01,\nFrance,33,abc,2026-03-01,\n",
            ["--full", "--skip-rejected"],
            "would end",
        ),
        (HEAD, ["--full"], "no rate"),
        ("prefix,price (USD)\n44,0.02\n", [], "never converted"),
        ("prefix,price\n44,1.1\n447,5.5\n33,2.2\n", [], "--price-unit"),
        ("prefix,price,minimum charge,maximum charge\n44,0.02,2,1\n", [], "would not compile"),
        ("prefix,price\n44,0.02\n", ["--places", "2"], "keeps the tariff's settings"),
        ("prefix,price\n44,0.02\n", ["--plan", "gone.toml"], "gone.toml"),
    ],
)
def test_a_bad_update_leaves_the_tariff_whole(january, deck, flags, words):
    before = tariff_files(january)
    outcome = january(deck, "--update", *flags)
    assert outcome.status == 1
    assert words in outcome.stderr
    assert tariff_files(january) == before


def test_a_forgotten_country_code_is_noticed(load):
    load("prefix,price\n202555,0.01\n", "--country-code", "1")
    assert "--country-code 1" in load("prefix,price\n202555,0.02\n", "--update").stderr


def test_a_plain_import_says_what_it_drops_and_names_the_flag(january):
    said = january(FILES / "deck-amendment.csv").stderr
    assert "2 destinations lose their price (+44, +33)" in said
    assert "--update" in said
    assert costs(january, FRANCE, "04-01") == "-"


def test_a_plan_with_a_markup_follows_and_its_own_price_is_reported_as_a_loss(january):
    seller = january.plan.with_name("retail.toml")
    seller.write_text(
        'extends = "plan.toml"\nmarkup_percent = 30\nrate = [{ to = "+4478", per_minute = 0.06 }]'
    )
    losses = [
        line for line in update(january, FILES / "deck-march.csv").stdout.splitlines() if "loss:" in line
    ]
    assert losses == [
        f"loss: {seller} sells UK Mobile (+4478) for 0.06 EUR a minute, and it costs 0.08, from 2026-03-15"
    ]
    january.plan = seller
    assert costs(january, MOBILE, "03-10", "03-16") == "0.065 0.104"


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ('rate = [{ to = "GB mobile", per_minute = 0.07 }, { to = "any", per_minute = 1 }]', "+447"),
        ('rate = [{ to = "any", per_minute = 0.07, setup = 0.05 }]', "+447"),
        ('vat_percent = 21\nprices_include_vat = true\nrate = [{ to = "+44", per_minute = 0.09 }]', "+447"),
        (
            'band = [{ name = "night", from = "22:00" }]\n'
            'rate = [{ to = "+44", per_minute = 0.07, band = "night" }, { to = "+44", per_minute = 1 }]',
            "+447 night",
        ),
    ],
    ids=["country", "start-fee", "vat", "band"],
)
def test_a_loss_is_found_however_the_plan_prices_the_destination(january, text, code):
    seller = january.plan.with_name("retail.toml")
    seller.write_text(f'currency = "EUR"\n{text}')
    outcome = january(FILES / "deck-march.csv", "--update", "--plan", seller)
    losses = [line for line in outcome.stdout.splitlines() if "loss:" in line]
    assert len(losses) == 1
    assert f"UK Mobile ({code}" in losses[0]


def test_the_accounts_plans_are_checked_against_a_trunks_cost_plan(january, tmp_path, monkeypatch):
    (tmp_path / "flat.toml").write_text('currency = "USD"\nrate = [{ to = "any", per_minute = 0.15 }]')
    (tmp_path / "rater.toml").write_text(
        'data_dir = "state"\nexchange_rate = [{ from = "EUR", to = "USD", rate = 2 }]\n'
        '[[switch]]\nname = "pbx1"\nkind = "asterisk"\nhost = "127.0.0.1"\nusername = "u"\nsecret = "s"\n'
        'trunk = [{ name = "trunk-a", cost_plan = "plan.toml" }]'
    )
    monkeypatch.chdir(tmp_path)
    assert run_rater("account", "add", "acme", "--plan", "flat.toml").returncode == 0
    said = january(FILES / "deck-march.csv", "--update").stdout
    assert "loss: flat.toml sells UK Mobile (+447) for 0.15 USD a minute, and it costs 0.16" in said


def test_a_loss_that_passes_is_reported_with_its_end(january):
    january.plan.with_name("retail.toml").write_text(
        'extends = "plan.toml"\nrate = [{ to = "+33", per_minute = 0.03 }]'
    )
    said = january(ENDS + "France,33,0.04,2026-03-01,2026-03-31\n", "--update").stdout
    assert "and it costs 0.04, from 2026-03-01 until 2026-04-01" in said
