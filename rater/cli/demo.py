"""`rater demo`."""

import sys
from typing import Annotated

import typer

from rater.errors import FieldError

_TOUR_CALLS = 20


def demo(
    calls: Annotated[
        int | None, typer.Option(min=1, max=1_000_000, help="End after this many calls, with a summary.")
    ] = None,
    keep_running: Annotated[
        bool, typer.Option("--keep-running", help="Run until stopped, also when not on a terminal.")
    ] = False,
    listen: Annotated[
        str, typer.Option(help="The console's host:port. By default 127.0.0.1:9480, or else a free port.")
    ] = "",
) -> None:
    """Watch the real daemon rate the calls of a simulated Asterisk. It needs no settings, and keeps nothing.

    On a terminal it runs until Ctrl-C. Elsewhere it ends after a short tour.
    """
    from rater.demo.tour import run_demo
    from rater.switch.settings import split_listen

    if calls and keep_running:
        raise FieldError("--keep-running", "it cannot go with --calls, which ends the demo. Give one.")
    try:
        if listen:
            split_listen(listen)
    except ValueError:
        raise FieldError("--listen", "write it as host:port, like 127.0.0.1:9480.") from None
    if not (calls or keep_running or sys.stdout.isatty()):
        calls = _TOUR_CALLS
    if not run_demo(calls, listen):
        raise typer.Exit(1)


def register(app: typer.Typer) -> None:
    app.command()(demo)
