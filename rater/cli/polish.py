"""What every command gets alike: its help, a suggestion for a wrong name, and plans from `tariffs_dir`."""

import difflib
import re
from collections.abc import Callable, Sequence
from typing import Any

from rater.cli.examples import EXAMPLES
from rater.cli.plan_names import find_plan

_PLAN_PARAMETERS = ("plan", "old", "new")
_METAVARS = {"at": "TIME", "from": "TIME", "to": "TIME", "out": "FILE", "config": "FILE", "last": "N"}
# A word that is no slip of the finger gets only a command that means the same.
_MEANS = {
    "remove": ("close", "end", "revoke", "erase"),
    "delete": ("close", "end", "revoke", "erase"),
    "rm": ("close", "end", "revoke"),
    "cancel": ("close", "end"),
    "create": ("add",),
    "new": ("add",),
    "edit": ("set",),
    "change": ("set",),
    "update": ("set",),
    "ls": ("list",),
    "get": ("show",),
    "info": ("show",),
    "balance": ("show",),
    "pay": ("topup",),
    "block": ("suspend",),
    "unblock": ("resume",),
    "unsuspend": ("resume",),
    "start": ("run",),
    "serve": ("run",),
    "price": ("quote",),
    "bill": ("invoice",),
    "customer": ("account",),
}
_SLIP = 0.75


def polish(command: Any, path: str = "") -> None:
    """`command` is what typer built, which has no public type."""
    command.short_help = re.split(r"(?<=[.?])\s+(?=[A-Z-])|\n\n", command.help or "")[0]
    for parameter in command.params:
        if parameter.param_type_name == "option" and not (parameter.metavar or parameter.is_flag):
            name = parameter.opts[0].removeprefix("--")
            parameter.metavar = _METAVARS.get(name) or name.rpartition("-")[2].upper()
        elif parameter.param_type_name == "argument":
            parameter.metavar = parameter.metavar or parameter.name.upper()
            parameter.display_type_rich = lambda ctx: ""  # typer would add the Python type
    if hasattr(command, "commands"):
        command.suggest_commands = False
        for name, each in command.commands.items():
            polish(each, f"{path} {name}".lstrip())
    else:
        lines = [f"rater {path} {words}".rstrip() for words in EXAMPLES.get(path, ())]
        command.epilog = "\b\nFor example:\n" + "\n".join(f"  {line}" for line in lines)
        command.callback = _with_plans_found(command.callback)


def wrong_name(command: Any, words: Sequence[str]) -> str:
    """The error for a command that does not exist; empty if it does."""
    path = "rater"
    for word in words:
        if word.startswith("-") or not hasattr(command, "commands"):
            break
        if word not in command.commands:
            meant = [name for name in _MEANS.get(word, ()) if name in command.commands]
            near = meant if word in _MEANS else difflib.get_close_matches(word, command.commands, 1, _SLIP)
            advice = f"Did you mean {' or '.join(map(repr, near))}?" if near else f"See `{path} --help`."
            return f"`{path}` has no command {word[:40]!r}. {advice}"
        command, path = command.commands[word], f"{path} {word}"
    return ""


def _with_plans_found(callback: Callable[..., Any]) -> Callable[..., Any]:
    def run(**arguments: Any) -> Any:
        for name in _PLAN_PARAMETERS:
            if given := arguments.get(name):
                arguments[name] = find_plan(given) if isinstance(given, str) else [*map(find_plan, given)]
        return callback(**arguments)

    return run
