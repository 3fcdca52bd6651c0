"""`rater cdr`: reading the archive."""

import sys
from contextlib import closing
from typing import TYPE_CHECKING, Annotated

import typer

from rater.cli.output import AsJson, print_json, print_table, say
from rater.errors import ConflictError, FieldError, NotFoundError, RaterError

if TYPE_CHECKING:
    from rater.rating.cdr import Cdr
    from rater.runtime.runtime import Runtime

_UNITS = {"call": "s", "sms": "parts", "mms": "messages", "data": "bytes"}


def register(app: typer.Typer) -> None:
    group = typer.Typer(no_args_is_help=True, help="Export and explain rated call records.")
    group.command("export")(export)
    group.command("show")(show)
    group.command("readers")(readers)
    group.command("move-archive")(move_archive)
    app.add_typer(group, name="cdr")


def export(
    account: Annotated[str | None, typer.Option(help="Only this account.")] = None,
    start: Annotated[
        str, typer.Option("--from", help="Answered at or after this date or time; UTC if it has no offset.")
    ] = "",
    end: Annotated[str, typer.Option("--to", help="Answered before this date or time.")] = "",
    status: Annotated[str | None, typer.Option(help="rated or unrated.")] = None,
    number: Annotated[str, typer.Option(help="Only numbers that begin like this, such as +316.")] = "",
    file_format: Annotated[str, typer.Option("--format", help="csv or jsonl.")] = "csv",
) -> None:
    """Print CDRs in order of answer. A corrected one comes once, as it is now."""
    from rater.cli.session import with_runtime
    from rater.records.formats import write_cdrs
    from rater.records.search import CdrFilter
    from rater.units.times import parse_time

    if file_format not in ("csv", "jsonl"):
        raise FieldError("--format", f"{file_format[:40]!r} is not a format. Use csv or jsonl.")
    from_us = parse_time(start, "--from") if start else None
    to_us = parse_time(end, "--to") if end else None
    if from_us is not None and to_us is not None and to_us <= from_us:
        raise FieldError("--to", "must be later than --from. It is exclusive: for one day, give the next.")
    wanted = CdrFilter(account=account, from_us=from_us, to_us=to_us, status=status, number_prefix=number)

    async def action(runtime: "Runtime") -> None:
        await runtime.exporter.drain()
        if account and not runtime.archive.search(CdrFilter(account=account), 1).cdrs:
            say(f"The archive has no CDR at all of an account {account!r}.")
        write_cdrs(sys.stdout, runtime.archive.cdrs(wanted), file_format)

    with_runtime(action)


def show(
    cdr_id: Annotated[str, typer.Argument(metavar="ID")],
    as_json: AsJson = False,
) -> None:
    """Explain the price of one CDR, and list what it was before any correction."""
    from rater.cli.session import with_runtime
    from rater.offline.explain import prices_in_words
    from rater.records.formats import cdr_object

    async def action(runtime: "Runtime") -> "tuple[list[Cdr], tuple[str, str]]":
        await runtime.exporter.drain()
        found = runtime.archive.revisions(cdr_id)
        return found, await prices_in_words(runtime, found[-1]) if found else ("", "")

    revisions, (price, service_price) = with_runtime(action)
    if not revisions:
        raise NotFoundError(f"there is no CDR {cdr_id!r}. Ids are in the first column of `rater cdr export`.")
    *earlier, cdr = revisions
    if as_json:
        prices = {"price": price, "service_price": service_price}
        print_json({**cdr_object(cdr), **prices, "earlier": list(map(cdr_object, earlier))})
    else:
        print(_in_words(cdr, earlier, price, service_price))


def readers(
    forget: Annotated[
        str, typer.Option(metavar="NAME", help="Stop keeping entries for a reader that is gone for good.")
    ] = "",
) -> None:
    """List who reads the streams in Redis. Entries stay there until every reader has them."""
    from rater.cli.session import with_runtime
    from rater.ledger.history import leave_change, new_change

    async def action(runtime: "Runtime") -> None:
        exporter = runtime.exporter
        await exporter.drain()
        ours = await exporter.group()
        if forget == ours:
            raise ConflictError(f"{forget} is the archive of these settings.")
        if forget:
            if forget not in await exporter.streams.backlog_ms():
                raise NotFoundError(f"there is no reader {forget!r}. `rater cdr readers` lists them.")
            await exporter.streams.forget(forget)
            leave_change(runtime.settings.data_dir, new_change("reader.forget", forget, {}, {}))
        ages = sorted((await exporter.streams.backlog_ms()).items())
        rows = ([name, -(-age_ms // 1000), "this archive" * (name == ours)] for name, age_ms in ages)
        print_table(["reader", "seconds behind", ""], rows, numbers=["seconds behind"])

    with_runtime(action)


def move_archive() -> None:
    """Copy the SQLite archive in data_dir to the PostgreSQL that the settings now name."""
    from rater.cli.session import with_runtime
    from rater.ledger.history import leave_change, new_change
    from rater.records.archive import ARCHIVE_FILE, Archive
    from rater.records.settings import RecordsSettings

    async def action(runtime: "Runtime") -> None:
        path = runtime.settings.data_dir / ARCHIVE_FILE
        if not runtime.settings.records.archive_url:
            raise RaterError("stop rater, and set archive_url in [records] first.")
        if not path.exists():
            raise NotFoundError(f"there is no {path} to copy.")
        replaced = await runtime.exporter.group()
        with closing(Archive(RecordsSettings(), path.parent)) as source:
            runtime.archive.copy_from(source)
        if replaced != await runtime.exporter.group():
            await runtime.exporter.streams.forget(replaced)
        # Under its old name it could be opened again, and would take records from its copy.
        kept = path.rename(path.with_suffix(".moved"))
        change = new_change("archive.move", "", {"archive": path.name}, {"archive": runtime.archive.name})
        leave_change(path.parent, change)
        say(f"Copied the archive to {runtime.archive.name}. The old one is kept as {kept}.")

    with_runtime(action)


def _cost_in_words(cdr: "Cdr", unit: str) -> str:
    if (cost := cdr.cost) is None:
        return cdr.cost_reason and f"unknown: {cdr.cost_reason}"
    to = f" to {cost.prefix}" if cost.prefix else ""
    tariff = f"{cost.plan}, version {cost.tariff_version}"
    return f"{cost.amount} {cost.currency} for {cost.billed} {unit}{to}, by {tariff}"


def _in_words(cdr: "Cdr", earlier: "list[Cdr]", rate: str, service_rate: str) -> str:
    from rater.rating.cdr import bundle_name
    from rater.units.times import format_time

    def price(revision: "Cdr") -> str:
        return f"{revision.amount} {revision.currency}" if revision.amount else f"unrated: {revision.reason}"

    unit = _UNITS.get(cdr.service, "units")
    used = f"{cdr.quantity} {unit} used"
    facts = [
        ("id", cdr.id),
        ("account", cdr.account),
        ("line", cdr.line),
        ("service", f"{cdr.service}, {'incoming' if cdr.direction == 'in' else 'outgoing'}"),
        ("caller", cdr.caller),
        (
            "number",
            cdr.number + (f", dialled as {cdr.dialled}" if cdr.dialled not in ("", cdr.number) else ""),
        ),
        ("route", " / ".join(filter(None, [cdr.switch, cdr.trunk]))),
        ("roaming", cdr.roaming),
        ("answer", format_time(cdr.answer_us)),
        ("end", format_time(cdr.end_us) + (", estimated" if cdr.estimated else "")),
        ("cut", cdr.cut),
        ("destination", cdr.destination and f"{cdr.destination} ({cdr.destination_class})"),
        ("rule", cdr.rule),
        ("prefix", cdr.prefix),
        ("band", cdr.band),
        ("price", rate),
        ("service price", service_rate),
        ("increment", cdr.increment),
        ("billed", f"{cdr.billed} {unit}, for {used}" if cdr.amount else used),
        *(("bundle", f"{units} {unit} from {bundle_name(key)}") for key, units in cdr.bundles.items()),
        ("rounding", cdr.rounding),
        ("tariff", cdr.plan + (f", version {cdr.tariff_version}" if cdr.tariff_version else "")),
        ("cost", _cost_in_words(cdr, unit)),
        ("source", cdr.source),
        *((f"revision {old.revision}", f"{price(old)} ({old.quantity} {unit})") for old in earlier),
    ]
    lines = [price(cdr), *(f"  {label:<14}{value}" for label, value in facts if value)]
    # A caller can put anything in a caller id, including a terminal's control codes.
    return "\n".join(line if line.isprintable() else ascii(line)[1:-1] for line in lines)
