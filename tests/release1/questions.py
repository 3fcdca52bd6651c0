"""What both release 1 and the code under test are asked, so that their answers can be compared."""

import csv
import gzip
import io
import json
import lzma
import re
import tarfile
from pathlib import Path
from urllib.parse import quote, unquote

import msgspec
import typer.main
from prometheus_client.parser import text_string_to_metric_families
from typer.testing import CliRunner

from rater.cli.main import _build
from rater.demo.simulated import Call
from tests.release1.installation import FROZEN, HERE, OWN_PLAN, frozen_json
from tests.support.programs import DATA
from tests.support.waiting import wait_until

UPGRADE_TIME = "2026-03-17T10:10:00+00:00"
BAKERY = "Bäckerei Süß"
ACCOUNTS = ["prepaid", "postpaid", "limited", "suspended", "studio", BAKERY, "flat", "mover"]
CLOSED = [("postpaid", "2026-01"), ("postpaid", "2026-02"), ("studio", "2026-02"), (BAKERY, "2026-02")]

COMMANDS = [
    "account list --json",
    "account show prepaid --json",
    "account journal postpaid --json",
    "audit --json",
    "cdr export",
    "cdr export --format jsonl",
    "fair-use report --json",
    "token list --json",
    f"quote 004930123456 61 --plan {OWN_PLAN} --at 2026-03-16T12:00 --json",
    *(f"invoice postpaid --month 2026-02 {form}".strip() for form in ("", "--json")),
]
QUOTES = [
    f"quote?plan={OWN_PLAN}&{query}"
    for query in (
        "number=0201234567&quantity=61&at=2026-03-16T12:00",
        "number=0612345678&quantity=7&at=2026-03-16T12:00",
        "number=004930123456&quantity=61&at=2026-03-16T12:00",
        "number=004930123456&quantity=61&at=2026-01-01T12:00",
        "number=003221234567&quantity=95&at=2026-03-16T12:00",
        "number=003221234567&quantity=9000&at=2026-03-16T12:00",
        "number=00351296123456&quantity=60&at=2026-03-16T12:00",
        "number=1850&quantity=3&at=2026-03-16T12:00",
        "number=1850&quantity=4&at=2026-03-16T12:00",
        "number=112&quantity=60&at=2026-03-16T12:00",
        "number=0612345678&quantity=2&service=sms&at=2026-02-16T12:00",
        "number=0612345678&quantity=2&service=sms&at=2026-03-16T12:00",
    )
]
RECORDS = [
    path
    for name in map(quote, ACCOUNTS)
    for path in (f"accounts/{name}", f"accounts/{name}/journal", f"cdrs?account={name}")
] + ["cdrs?status=unrated", "invoices", "alerts?account=limited"]
INVOICES = [
    f"accounts/{quote(name)}/invoices/{month}?format={form}"
    for name, month in CLOSED
    for form in ("json", "csv", "html")
]


def unpack(name, folder):
    with tarfile.open(FROZEN / name) as archive:
        archive.extractall(folder, filter="data")


def resume(site):
    """Start the daemon beside a switch on which one of the frozen calls is still up. Gives that call."""
    call = msgspec.convert(frozen_json("facts.json")["talking"], Call)
    site.pbx.calls[call.id] = call
    site.on_pbx(site.pbx.on_dial, call)
    site.start()
    site.cdr_of("spooled")
    site.cdr_of("dropped")
    wait_until(lambda: any(each["account"] == "talking" for each in site.api("calls")["calls"]), "the call")
    return call


def ask_commands(site):
    return {line: site.run(*line.split()).stdout for line in COMMANDS}


def ask_api(site):
    return {path: site.request(path)[1] for path in QUOTES + RECORDS + INVOICES}


def metric_labels(site):
    return {
        f"{sample.name} {family.type}": sorted(sample.labels)
        for family in text_string_to_metric_families(site.get("/metrics")[1])
        for sample in family.samples
    }


def command_line():
    """Each command's arguments, in their order, and its flags."""
    found = {}

    def walk(name, command):
        found[name] = {"arguments": [], "flags": {}}
        for parameter in command.params:
            facts = {
                "required": parameter.required,
                "takes_value": not getattr(parameter, "is_flag", False),
                "repeats": parameter.multiple or parameter.nargs != 1,
                "choices": _choices(parameter.metavar or ""),
                "default": json.loads(json.dumps(parameter.default, default=str)),
            }
            if parameter.param_type_name == "argument":
                found[name]["arguments"].append(facts)
            else:
                found[name]["flags"] |= dict.fromkeys(parameter.opts + parameter.secondary_opts, facts)
        for word, below in getattr(command, "commands", {}).items():
            walk(f"{name} {word}", below)

    walk("rater", typer.main.get_command(_build("")))
    return found


def _choices(metavar):
    return metavar.split("|") if re.fullmatch(r"[a-z0-9]+(\|[a-z0-9]+)+", metavar) else []


def settings_values(load_settings, path):
    values = msgspec.json.encode(load_settings(path), enc_hook=str).decode()
    return json.loads(values.replace(str(path.parent), "."))


def replayed_legs(recording, folder):
    """`rater replay` on what a switch sends of a recording, when it is filtered as release 1 had it."""
    path = Path(DATA, recording)
    if path.suffix == ".gz":
        stream, flags = _ami_filtered(gzip.decompress(path.read_bytes())), []
    else:
        stream, flags = _esl_filtered(lzma.decompress(path.read_bytes())), ["--number-format", "e164"]
    (folder / "filtered").write_bytes(stream)
    words = ["replay", str(folder / "filtered"), "--plan", str(HERE / "tariffs" / "own.toml"), *flags]
    done = CliRunner().invoke(_build("replay"), words, catch_exceptions=False)
    columns = ("account", "number", "trunk", "answer", "end", "quantity", "amount")
    return sorted(" ".join(map(row.get, columns)) for row in csv.DictReader(io.StringIO(done.stdout)))


def _ami_filtered(stream):
    manager = (HERE / "snippets" / "asterisk" / "manager.conf").read_bytes()
    pattern = re.search(rb"^eventfilter = (.*)", manager, re.M)[1].replace(b"[[:space:]]", rb"\s")
    return b"".join(
        message + b"\r\n\r\n"
        for message in stream.split(b"\r\n\r\n")
        if re.search(pattern, message) or b"\nActionID: " in message
    )


def _esl_filtered(stream):
    subscription = frozen_json("event-socket.json")
    kept, at = [], 0
    while at < len(stream):
        body_at = stream.index(b"\n\n", at) + 2
        head = _headers(stream[at:body_at])
        end = body_at + int(head.get("Content-Length", 0))
        read = {"text/event-plain": _headers, "text/event-json": json.loads}.get(head["Content-Type"])
        event = read and read(stream[body_at:end])
        if not event or (
            event["Event-Name"] in subscription["events"]
            and any(event.get(name) == value for name, value in subscription["filters"])
        ):
            kept.append(stream[at:end])
        at = end
    return b"".join(kept)


def _headers(block):
    lines = block.partition(b"\n\n")[0].decode().split("\n")
    return {name: unquote(value) for name, _, value in (line.partition(": ") for line in lines)}
