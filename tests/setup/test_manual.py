"""The manual and the example settings say what the code does."""

import re
import sqlite3
import tomllib
from contextlib import closing

import msgspec
import msgspec.inspect
import pytest
import yaml

from rater.daemon.daemon import Daemon
from rater.finance.audit import audit
from rater.ledger.embedded import server_program
from rater.ledger.settings import StoreSettings
from rater.machine.shipped import DEPLOY
from rater.records.archive import ARCHIVE_FILE
from rater.runtime.runtime import Runtime
from rater.runtime.settings import Settings, load_settings
from rater.setup.first_settings import new_switch, settings_text
from tests.support.programs import ROOT
from tests.support.redis_servers import RedisServer
from tests.support.runtimes import FIXED, add_account, make_settings, use

KINDS = ["asterisk", "freeswitch", "kamailio"]


def page(name):
    return (ROOT / "docs" / name).read_text()


def defaults(struct, table=""):
    """Each key by its table and name, with its default as TOML would give it."""
    found = {}
    for field in struct.fields:
        kind = field.type.types[0] if isinstance(field.type, msgspec.inspect.UnionType) else field.type
        kind = getattr(kind, "item_type", kind)
        if isinstance(kind, msgspec.inspect.StructType):
            found |= defaults(kind, f"{table}.{field.name}".lstrip("."))
        elif field.required:
            found[table, field.encode_name] = "required"
        else:
            value = field.default_factory() if field.default is msgspec.NODEFAULT else field.default
            plain = msgspec.json.decode(msgspec.json.encode(value, enc_hook=str))
            found[table, field.name] = "none" if value is None else [plain]
    return found


DEFAULTS = defaults(msgspec.inspect.type_info(Settings))


def test_the_settings_page_has_every_key_with_its_default():
    documented = {}
    for section in page("settings.md").split("\n## ")[1:]:
        table = section.partition("\n")[0].strip("`[]").replace("Top level", "")
        for keys, default in re.findall(r"^\| (`.*?`) \| (.*?) \|", section, re.MULTILINE):
            value = [tomllib.loads(f"v = {default[1:-1]}")["v"]] if default.startswith("`") else default
            documented |= {(table, key): value for key in re.findall(r"`(\w+)`", keys)}
    assert documented == DEFAULTS


@pytest.mark.parametrize("kind", KINDS)
def test_the_example_settings_are_what_init_writes(kind):
    switch = new_switch("pbx1", kind, "127.0.0.1", 0, [], "")
    switch.secret = "CHANGE-ME"
    assert (ROOT / "config" / f"{kind}.toml").read_text() == settings_text(switch, "state", "127.0.0.1:9480")


@pytest.mark.parametrize("kind", KINDS)
def test_the_commented_options_are_real_and_show_their_defaults(kind, tmp_path):
    example, uncommented = ROOT / "config" / f"{kind}.toml", tmp_path / "rater.toml"
    uncommented.write_text(re.sub(r"(?m)^#(?=\S)", "", example.read_text()))
    plain, full = load_settings(example), load_settings(uncommented)
    assert full.alerts.webhook
    assert full.alerts.email
    # Alert channels have no defaults, and the folders differ.
    others = {name: getattr(plain, name) for name in ("alerts", "data_dir", "tariffs_dir")}
    assert msgspec.structs.replace(full, **others) == plain


async def test_the_metrics_table_has_every_metric_and_no_other(runtime):
    daemon = Daemon(runtime)
    async with daemon.running():
        served = re.findall(r"^# TYPE (rater_\w+)", (await daemon.metrics_text()).decode(), re.MULTILINE)
    documented = re.findall(r"^\| `(rater_\w+)` \|", page("operating.md"), re.MULTILINE)
    assert set(documented) == {name for name in served if not name.endswith("_created")}


def test_the_snippets_pass_the_default_emergency_numbers_without_asking():
    [numbers] = DEFAULTS["charging", "emergency_numbers"]
    asterisk = (DEPLOY / "asterisk" / "rater.conf").read_text()
    [freeswitch] = re.findall(r'"\^\(([\d|]+)\)\$"', (DEPLOY / "freeswitch" / "rater.xml").read_text())
    assert set(re.findall(r"exten => (\d+),1,Goto\(rater-pass", asterisk)) == set(numbers)
    assert set(freeswitch.split("|")) == set(numbers)


def test_the_deployment_page_has_every_rule():
    groups = yaml.safe_load((DEPLOY / "prometheus" / "rules.yml").read_text())["groups"]
    rules = [
        (r["alert"], r["labels"]["severity"]) for group in groups for r in group["rules"] if "alert" in r
    ]
    assert re.findall(r"^\| `(Rater\w+)` \|.*\| (\w+) \|$", page("deployment.md"), re.MULTILINE) == rules


async def test_the_steps_for_an_own_redis_give_a_clean_audit(tmp_path):
    [statement] = re.findall(r"```sql\n(.*)\n```", page("operating.md"))
    with RedisServer(server_program(), tmp_path / "r") as server:
        store = StoreSettings(url=f"redis://{server.address}", timeout_seconds=20)
        old, new = (make_settings(tmp_path / name, store=store) for name in ("old", "new"))
        new.data_dir.mkdir(parents=True)
        with closing(sqlite3.connect(new.data_dir / ARCHIVE_FILE, isolation_level=None)) as copy:
            async with Runtime.open(old) as runtime:
                await add_account(runtime, "allbest/per-minute", credit="10")
                await runtime.exporter.drain()
                with closing(sqlite3.connect(old.data_dir / ARCHIVE_FILE)) as archive:
                    archive.backup(copy)
                await use(runtime, "2026-03-02T10:00Z", FIXED, 60)  # between the two copies
                await runtime.exporter.drain()
            copy.execute(statement)
        async with Runtime.open(new) as runtime:
            report = await audit(runtime)
    assert (report.faults, report.cdrs) == ([], 1)


def prose(path):
    return re.sub(r"```.*?```", "", path.read_text(), flags=re.DOTALL)


def anchors(path):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose(path), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_file_and_heading():
    broken = []
    for source in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(source)):
            name, _, anchor = link.partition("#")
            target = source.parent / name if name else source
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{source.name}: {link}")
    assert broken == []
