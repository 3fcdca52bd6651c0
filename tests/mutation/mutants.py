"""The mutants that mutmut has written: what each one changes, and what became of it."""

import ast
import json
import re
from dataclasses import dataclass
from pathlib import Path

from mutmut.stats import status_by_exit_code

LEFT_OUT = 34  # mutmut's exit code for "skipped"
HUNG = 2  # pytest's for an interrupt, which is how plugin.py ends an endless loop


@dataclass
class Mutant:
    name: str
    file: str
    lines: range  # of the changed statement, in mutmut's copy of the original function
    before: str
    after: str
    only_text: bool  # it changes an error, a log line or a sentence
    exit_code: int | None

    @property
    def puts_none(self):
        return self.after.count("None") > self.before.count("None")

    @property
    def status(self):
        status = "timeout" if self.exit_code == HUNG else status_by_exit_code[self.exit_code]
        return {"killed": "caught", "timeout": "caught", "no tests": "survived"}.get(status, status)


def read_mutants(folder):
    found = []
    for meta in sorted(folder.glob("rater/**/*.py.meta")):
        source = meta.with_suffix("")
        text = source.read_text()
        lines = text.splitlines()
        functions = {node.name: node for node in ast.walk(ast.parse(text)) if "__mutmut_" in _name(node)}
        for name, exit_code in json.loads(meta.read_text())["exit_code_by_key"].items():
            short = name.rpartition(".")[2]
            original = functions[short.rpartition("_")[0] + "_orig"]
            old, new = (_text(lines, function) for function in (original, functions[short]))
            at = next((at for at, line in enumerate(old) if new[at : at + 1] != [line]), len(old) - 1)
            statement = _statement_at(original, original.lineno + at)
            before = " ".join(line.strip() for line in old[at : at + 1 + max(0, len(old) - len(new))])
            after = " ".join(line.strip() for line in new[at : at + 1 + max(0, len(new) - len(old))])
            only_text = (
                isinstance(statement, ast.Raise)
                or lines[statement.lineno - 1].lstrip().startswith("log.")
                or bool(re.search(r"XX[^\"']* [^\"']*XX", after))
            )
            file = str(source.relative_to(folder))
            found.append(Mutant(name, file, _own_lines(statement), before, after, only_text, exit_code))
    return found


def write_exit_codes(folder, mutants):
    """mutmut then tries those that have None."""
    for file in {mutant.file for mutant in mutants}:
        path = Path(folder, f"{file}.meta")
        meta = json.loads(path.read_text())
        meta["exit_code_by_key"] |= {each.name: each.exit_code for each in mutants if each.file == file}
        path.write_text(json.dumps(meta))


def _name(node):
    return node.name if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef) else ""


def _text(lines, function):
    return [line.replace(function.name, "") for line in lines[function.lineno - 1 : function.end_lineno]]


def _statement_at(function, line):
    statements = (node for node in ast.walk(function) if isinstance(node, ast.stmt))
    return max(
        (node for node in statements if node.lineno <= line <= node.end_lineno), key=lambda n: n.lineno
    )


def _own_lines(statement):
    """The head of an `if` or a loop, and else the whole statement."""
    if isinstance(statement, ast.If | ast.For | ast.While):
        return range(statement.lineno, max(statement.body[0].lineno, statement.lineno + 1))
    return range(statement.lineno, statement.end_lineno + 1)
