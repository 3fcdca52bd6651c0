"""`rater account close`, `rater account erase` and `rater retention`."""

from typing import Annotated

import typer

from rater.accounts.closing import Closure, close_account
from rater.cli.output import AsJson, counted, print_json, print_table, say
from rater.cli.session import with_runtime
from rater.finance.erasing import erase_account
from rater.finance.retention import Expired, apply_retention
from rater.runtime.runtime import Runtime

Name = Annotated[str, typer.Argument(help="The account.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Show what it would do, and change nothing.")]


def close(
    name: Name,
    at: Annotated[str, typer.Option(metavar="TIME", help="Default: now.")] = "",
    override: Annotated[bool, typer.Option("--override", help="Set the minimum terms aside.")] = False,
    dry_run: DryRun = False,
    as_json: AsJson = False,
) -> None:
    """End an account's lines, add-ons and fees, and refuse its calls. This cannot be undone."""
    how = Closure(at=at, override=override, dry_run=dry_run)
    closed = with_runtime(lambda runtime: close_account(runtime, name, how), dry_run=dry_run)
    if as_json:
        print_json(closed)
        return
    if rows := [*(["line", each] for each in closed.lines), *(["add-on", each] for each in closed.addons)]:
        print_table(["Ends", "Name"], rows)
    say(
        f"A dry run: this would close {name} as of {closed.end}."
        if dry_run
        else f"Closed {name} as of {closed.end}. Once its last invoice is closed, it can be erased."
    )


def erase(name: Name, dry_run: DryRun = False, as_json: AsJson = False) -> None:
    """Remove a closed account's personal data, except from its invoices. This cannot be undone."""
    erased = with_runtime(lambda runtime: erase_account(runtime, name, dry_run), dry_run=dry_run)
    if as_json:
        print_json(erased)
    else:
        rows = {
            "Details": ", ".join(erased.details) or 0,
            "Lines": erased.lines,
            "CDRs": erased.cdrs,
            "Journal entries": erased.journal_entries,
            "Changes": erased.changes,
            "Alerts": erased.alerts,
            "Daily files": erased.files,
        }
        print_table(["Personal data in", name], rows.items())
        say(
            f"{'A dry run: this would erase' if dry_run else 'Erased'} {name}. Its "
            f"{counted(erased.kept_invoices, 'invoice')} and its balance of {erased.balance} stay."
        )
    _end_with(erased.problems)


def retention(dry_run: DryRun = False, as_json: AsJson = False) -> None:
    """Strip and remove old CDRs now, as [records] says. The daemon does so every hour."""

    async def act(runtime: Runtime) -> Expired:
        if not runtime.settings.records.has_retention:
            say("Retention is off. Set strip_after_days or remove_after_days under [records].")
        return await apply_retention(runtime, dry_run)

    done = with_runtime(act, dry_run=dry_run)
    if as_json:
        print_json(done)
    else:
        say(
            f"{'A dry run: this would strip' if dry_run else 'Stripped'} "
            f"{counted(done.stripped_cdrs, 'CDR')}, and {'remove' if dry_run else 'removed'} "
            f"{counted(done.removed_cdrs, 'CDR')} and {counted(done.removed_alerts, 'alert')}. "
            f"{'It would rewrite' if dry_run else 'Rewrote'} {counted(done.files, 'daily file')}."
        )
    if done.uninvoiced_cdrs:
        say(f"Kept until their invoices are closed: {counted(done.uninvoiced_cdrs, 'old CDR')}.")
    _end_with(done.problems)


def _end_with(problems: list[str]) -> None:
    for problem in problems:
        say(f"Warning: {problem}")
    if problems:
        raise typer.Exit(1)


def register(app: typer.Typer) -> None:
    app.command()(retention)
