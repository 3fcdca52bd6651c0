"""`rater store`: the ways out when the store and the archive do not belong together."""

import typer

from rater.cli.audit import print_audit
from rater.cli.output import say
from rater.cli.session import with_runtime
from rater.finance.audit import Audit, audit
from rater.finance.lost_entries import write_off_losses
from rater.ledger.history import leave_change, new_change
from rater.records.binding import Fault
from rater.runtime.rebuild import rebuild as rebuild_store
from rater.runtime.runtime import Runtime
from rater.units.times import format_time


def register(app: typer.Typer) -> None:
    group = typer.Typer(no_args_is_help=True, help="Mend a store or an archive that has lost data.")
    group.command("rebuild")(rebuild)
    group.command("accept")(accept)
    group.command("write-off")(write_off)
    app.add_typer(group, name="store")


def rebuild() -> None:
    """Fill an empty or rolled-back store from the archive, and audit it."""

    async def action(runtime: Runtime) -> Audit:
        rebuilt = await rebuild_store(runtime)
        after = {"accounts": str(rebuilt.accounts), "plans": str(rebuilt.plans)}
        leave_change(runtime.settings.data_dir, new_change("store.rebuild", "", {}, after))
        when = f", as they stood at {format_time(rebuilt.as_of_us)}" if rebuilt.as_of_us else ""
        say(f"Rebuilt {rebuilt.accounts:,} accounts and {rebuilt.plans:,} plans{when}.")
        say("Repeat later payments and changes, and give the switch's CDR file to `rater charge`.")
        return await audit(runtime)

    print_audit(with_runtime(action, publish=False))


def accept() -> None:
    """Go on with a rolled-back store, or an empty or rolled-back archive, as it is. Then audit."""

    async def action(runtime: Runtime) -> Audit:
        fault = await runtime.exporter.binding.accept()
        leave_change(runtime.settings.data_dir, new_change("store.accept", fault.name.lower(), {}, {}))
        await runtime.ledger.revive()
        await runtime.published.sync()
        say("Charging goes on. The audit names what is missing.")
        if fault is not Fault.OLDER_STORE:
            say("Warning: the numbers of invoices that this archive lacks will be given out again.")
        return await audit(runtime)

    print_audit(with_runtime(action, publish=False))


def write_off() -> None:
    """Stop the audit from failing on the journal entries that the store has lost. No balance changes."""
    lines = with_runtime(write_off_losses, publish=False)
    for line in lines:
        print(line)
    say(f"Wrote off the lost entries of {len(lines):,} accounts.")
