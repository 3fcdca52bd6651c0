"""`rater audit`."""

import typer

from rater.cli.output import AsJson, print_json, say
from rater.cli.session import with_runtime
from rater.finance.audit import Audit
from rater.finance.audit import audit as run_audit


def audit(as_json: AsJson = False) -> None:
    """Check that balances, the journal and the CDRs agree. Exits with 1 if they do not."""
    print_audit(with_runtime(run_audit), as_json)


def print_audit(report: Audit, as_json: bool = False) -> None:
    if as_json:
        print_json(report)
    else:
        for note in report.notes:
            say(f"Note: {note}")
        for fault in report.faults:
            print(fault)
        print(
            f"{len(report.faults) or 'No'} faults in {report.accounts:,} accounts, {report.entries:,} "
            f"journal entries, {report.cdrs:,} CDRs and {report.open_calls:,} open calls."
        )
    if report.faults:
        raise typer.Exit(1)


def register(app: typer.Typer) -> None:
    app.command()(audit)
