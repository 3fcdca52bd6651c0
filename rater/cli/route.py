"""`rater route`: the trunks for a number, cheapest first."""

from typing import Annotated

import typer

from rater.charging.recovery import open_reservations
from rater.cli.output import AsJson, print_json, print_table, say
from rater.cli.session import with_runtime
from rater.errors import RaterError
from rater.finance.routing import RouteList, find_routes
from rater.runtime.runtime import Runtime


def route(
    number: Annotated[str, typer.Argument(help="Like +31612345678; with --account, as it dials.")],
    account: Annotated[
        str, typer.Option(help="Whose plan reads the number, and whose price the margin is of.")
    ] = "",
    caller: Annotated[str, typer.Option(metavar="NUMBER", help="For prices that depend on the origin.")] = "",
    at: Annotated[str, typer.Option(metavar="TIME", help="Default: now.")] = "",
    switch: Annotated[str, typer.Option(help="Only this switch's trunks.")] = "",
    as_json: AsJson = False,
) -> None:
    """List the trunks for a number by priority and cost, and why others are left out."""

    async def action(runtime: Runtime) -> RouteList:
        if not runtime.router.trunks:
            raise RaterError("no [[switch.trunk]] of the settings has both a plain name and a cost_plan.")
        for held in (await open_reservations(runtime.ledger)).values() if runtime.router.limited else ():
            if held.call.parties.direction == "out":
                runtime.router.occupy(held.call.id, held.call.parties.trunk)
        return await find_routes(runtime, number, account, caller, at, switch)

    found = with_runtime(action)
    if as_json:
        print_json(found)
        return
    cost = f"{found.reference_seconds} s cost"
    rows = [[each.trunk, each.cost, each.currency, each.prefix, each.number] for each in found.routes]
    if rows:
        print_table(["Trunk", cost, "Currency", "Prefix", "Sent as"], rows, numbers=[cost])
    for each in found.left_out:
        say(f"{each.trunk} is left out: {each.reason}.")


def register(app: typer.Typer) -> None:
    app.command()(route)
