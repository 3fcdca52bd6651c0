import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

import pytest

from rater.errors import RaterError
from rater.tariff.catalog import Catalog, resolve_plan
from rater.tariff.revision import read_revision
from tests.support.tariffs import BUILT_IN, cost
from tests.support.waiting import wait_until

DECK = 'table = [{ file = "deck.csv" }]'
NUMBER = "+31201234567"


@pytest.fixture
def plan(write_plan):
    return write_plan(DECK, deck="prefix,per_minute\n31,1\n")


def compiled_file(folder):
    (path,) = folder.glob("*.tariff")
    return path


def test_a_plan_is_compiled_once_and_again_when_a_table_changes(plan, write_plan, tmp_path):
    old = Catalog(tmp_path).get(plan)
    inode = compiled_file(tmp_path).stat().st_ino
    Catalog(tmp_path).get(plan)
    assert compiled_file(tmp_path).stat().st_ino == inode
    write_plan(DECK, deck="prefix,per_minute\n31,2\n")
    new = Catalog(tmp_path).get(plan)
    assert (cost(old, NUMBER), cost(new, NUMBER)) == ("1", "2")
    assert old.version_at(0) != new.version_at(0)


def copied(plan, folder):
    folder.mkdir()
    read_revision(plan, folder)
    return folder


def test_a_revision_that_does_not_compile_leaves_the_old_one_in_force(plan, write_plan, tmp_path):
    catalog = Catalog(tmp_path)
    old = catalog.get(plan)
    write_plan(DECK, deck='prefix,per_minute\n31,"0,07,5"\n')
    with pytest.raises(RaterError, match=f"{tmp_path}/deck.csv, line 2"):
        catalog.put_in_force(plan, copied(plan, tmp_path / "broken"))
    assert catalog.get(plan) is old
    write_plan(DECK, deck="prefix,per_minute\n31,2\n")
    catalog.put_in_force(plan, copied(plan, tmp_path / "mended"))
    assert cost(catalog.get(plan), NUMBER) == "2"


def test_calls_never_wait_for_a_large_plan_to_compile(plan, tmp_path, monkeypatch):
    monkeypatch.setattr("rater.tariff.catalog._MAX_SOURCE_BYTES_IN_PROCESS", 1)
    catalog = Catalog(tmp_path)
    catalog.calls_thread = threading.get_ident()
    with pytest.raises(RaterError, match="still being loaded"):
        catalog.get(plan)

    def loaded():
        with suppress(RaterError):
            return catalog.get(plan)

    assert cost(wait_until(loaded, "the plan", timeout=60), NUMBER) == "1"


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:-9],
        lambda data: data[:-30] + b"\xff" + data[-29:],
        bytes.swapcase,
    ],
)
def test_a_damaged_compiled_file_is_rebuilt(plan, tmp_path, damage):
    Catalog(tmp_path).get(plan)
    path = compiled_file(tmp_path)
    damaged = damage(path.read_bytes())
    path.unlink()
    path.write_bytes(damaged)
    assert cost(Catalog(tmp_path).get(plan), NUMBER) == "1"
    assert path.read_bytes() != damaged


def test_the_cache_drops_plans_whose_files_are_gone(plan, write_plan, tmp_path):
    Catalog(tmp_path).get(plan)
    Path(plan).unlink()
    Catalog(tmp_path).get(write_plan(DECK, name="other"))
    assert len(list(tmp_path.glob("*.tariff"))) == 1


def test_a_big_decks_rows_are_read_from_the_file_even_after_it_is_replaced(
    plan, write_plan, tmp_path, monkeypatch
):
    monkeypatch.setattr("rater.tariff.image.MAX_MAPPED_ROW_BYTES", 0)
    old = Catalog(tmp_path).get(plan)
    write_plan(DECK, deck="prefix,per_minute\n30,5\n31,2\n")
    assert (cost(Catalog(tmp_path).get(plan), NUMBER), cost(old, NUMBER)) == ("2", "1")


def test_a_plan_opens_where_no_cache_can_be_written(plan):
    assert cost(Catalog(Path(plan) / "not a folder").get(plan), NUMBER) == "1"


def test_several_processes_can_compile_at_once(plan, tmp_path):
    command = [sys.executable, "-m", "rater", "quote", NUMBER, "60", "--plan", plan]
    environment = {"RATER_CACHE_DIR": str(tmp_path / "cache")}
    running = [
        subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) for _ in range(3)
    ]
    assert [process.communicate()[0].split("\n")[0] for process in running] == ["1.0000 EUR"] * 3


def test_opening_a_compiled_plan_imports_none_of_the_compilers_libraries():
    BUILT_IN.get("komro/komrotel")
    script = (
        "import sys; from rater.rating.quote import quote; quote('komro/komrotel', '123456', 1);"
        "print({'phonenumbers', 'holidays', 'babel'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_plan_references_are_built_in_names_or_absolute_paths(plan, write_plan, tmp_path):
    child = write_plan('extends = "plan.toml"\ncontract.before_start_plan = "plan.toml"', name="child")
    assert Catalog(tmp_path).get(child).terms.before_start_plan == plan
    assert resolve_plan("komro/komrotel") == "komro/komrotel"
    assert resolve_plan("mine.toml") == str(Path.cwd() / "mine.toml")
