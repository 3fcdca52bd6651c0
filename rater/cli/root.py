"""`rater` itself, before any command: its help and its own options."""

from pathlib import Path
from typing import Annotated

import typer


def new_app(with_completion: bool) -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=with_completion,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_root)
    return app


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"rater {version('voip-rater')}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
    config: Annotated[
        Path | None, typer.Option(help="The settings file; also RATER_CONFIG, or else ./rater.toml.")
    ] = None,
) -> None:
    """Real-time call rating and credit control for Asterisk, FreeSWITCH and Kamailio."""
