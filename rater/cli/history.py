"""`rater history`: who changed what."""

from typing import Annotated

import typer

from rater.cli.output import AsJson, print_json, print_table, say
from rater.cli.session import with_runtime
from rater.finance.history import ChangeView, change_view
from rater.records.history import history_filter
from rater.runtime.runtime import Runtime

Actor = Annotated[str, typer.Option(help="Only by this user or token, like anna or api:billing.")]
Containing = Annotated[str, typer.Option(metavar="TEXT", help="Only those that hold this text.")]
Start = Annotated[str, typer.Option("--from", metavar="TIME", help="At or after this; UTC with no offset.")]
End = Annotated[str, typer.Option("--to", metavar="TIME", help="Before this.")]


def history(
    account: Annotated[str | None, typer.Option(help="Only this account.")] = None,
    actor: Actor = "",
    action: Annotated[str, typer.Option(help="Like line.add, or line for all that begin so.")] = "",
    containing: Containing = "",
    start: Start = "",
    end: End = "",
    last: Annotated[int, typer.Option(min=1, max=10**6, help="How many changes.")] = 50,
    as_json: AsJson = False,
) -> None:
    """Show who changed what, with the values before and after."""
    wanted = history_filter(actor, action, containing, start, end)

    async def read(runtime: Runtime) -> list[ChangeView]:
        await runtime.exporter.drain()
        changes, more = runtime.archive.history.search(wanted, account, last)
        if more:
            say(f"These are the last {last:,}. A higher --last shows earlier ones.")
        return [change_view(each) for each in reversed(changes)]

    found = with_runtime(read)
    if as_json:
        print_json(found)
        return
    rows = []
    for each in found:
        heading = [each.at[:19] + "Z", each.actor, each.action, each.account, each.subject]
        for name in each.before | each.after:
            rows.append([*heading, name, each.before.get(name), each.after.get(name)])
            heading = [""] * len(heading)
        if any(heading):
            rows.append([*heading, "", "", ""])
    print_table(["Time", "Actor", "Action", "Account", "Subject", "Value", "Before", "After"], rows)


def register(app: typer.Typer) -> None:
    app.command()(history)
