"""The entry point. A command's module is imported only when it is run, to start quickly."""

import importlib
import io
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from rater.cli.polish import polish, wrong_name
from rater.errors import RaterError

# Each module has `register(app)`, which adds the commands named here.
COMMANDS = {
    "run": "run",
    "demo": "demo",
    "init": "setup",
    "doctor": "setup",
    "quote": "quote",
    "rate": "rate",
    "compare": "rate",
    "replay": "replay",
    "tariff": "tariff",
    "account": "account",
    "line": "line",
    "addon": "addon",
    "cdr": "cdr",
    "charge": "charge",
    "rerate": "charge",
    "margin": "margin",
    "route": "route",
    "reconcile": "reconcile",
    "audit": "audit",
    "history": "history",
    "retention": "forgetting",
    "store": "store",
    "invoice": "invoice",
    "owed": "payments",
    "credit-note": "payments",
    "post-fees": "payments",
    "fair-use": "fair_use",
    "token": "token",
    "backup": "setup",
    "restore": "setup",
}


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


def _take_config(arguments: list[str]) -> list[str]:
    """Move --config into the environment, so that it may stand anywhere on the line."""
    rest: list[str] = []
    words = iter(arguments)
    for word in words:
        if word == "--":
            rest += [word, *words]
        elif word == "--config" or word.startswith("--config="):
            path = word.partition("=")[2] or next(words, "")
            if not path:
                raise RaterError("--config needs the path of a settings file.")
            os.environ["RATER_CONFIG"] = path
        else:
            rest.append(word)
    return rest


def _build(command: str) -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=not command,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_root)
    for module in [COMMANDS[command]] if command in COMMANDS else dict.fromkeys(COMMANDS.values()):
        importlib.import_module(f"rater.cli.{module}").register(app)
    return app


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Results are often files, which are UTF-8 whatever the locale.
        sys.stdout.reconfigure(encoding="utf-8", errors="replace")
    try:
        arguments = _take_config(sys.argv[1:])
        command = typer.main.get_command(
            _build(arguments[0] if arguments and arguments[0] in COMMANDS else "")
        )
        polish(command)
        if problem := wrong_name(command, arguments):
            print(f"rater: {problem}", file=sys.stderr)
            sys.exit(2)
        command(arguments, prog_name="rater")
    except RaterError as error:
        sys.exit(f"rater: {error}")
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        sys.exit(f"rater: {where}{error.strerror or error}")
