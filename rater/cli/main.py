"""The entry point. A command's module is imported only when it is run, to start quickly."""

import importlib
import io
import os
import sys
from typing import TYPE_CHECKING

from rater.errors import RaterError

if TYPE_CHECKING:
    import typer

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


def _build(command: str) -> "typer.Typer":
    from rater.cli.root import new_app

    app = new_app(with_completion=not command)
    for module in [COMMANDS[command]] if command in COMMANDS else dict.fromkeys(COMMANDS.values()):
        importlib.import_module(f"rater.cli.{module}").register(app)
    return app


def _run(arguments: list[str]) -> None:
    import typer

    from rater.cli.polish import polish, wrong_name

    command = typer.main.get_command(_build(arguments[0] if arguments and arguments[0] in COMMANDS else ""))
    polish(command)
    if problem := wrong_name(command, arguments):
        print(f"rater: {problem}", file=sys.stderr)
        sys.exit(2)
    command(arguments, prog_name="rater")


def _quoted(arguments: list[str]) -> bool:
    """Typer takes longer to import than all the rest of a quote, so a plain one does without it."""
    if arguments[:1] != ["quote"]:
        return False
    from rater.cli.plan_names import find_plan
    from rater.cli.quoting import print_quote, read_plain_arguments

    given = read_plain_arguments(arguments[1:])
    if given is None:
        return False
    try:
        given["plan"] = find_plan(given["plan"])
        print_quote(**given)
    except KeyboardInterrupt:
        sys.exit(130)  # as typer ends
    except BrokenPipeError:
        sys.exit(1)
    return True


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Results are often files, which are UTF-8 whatever the locale.
        sys.stdout.reconfigure(encoding="utf-8", errors="replace")
    try:
        arguments = _take_config(sys.argv[1:])
        if not _quoted(arguments):
            _run(arguments)
    except RaterError as error:
        sys.exit(f"rater: {error}")
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        sys.exit(f"rater: {where}{error.strerror or error}")
