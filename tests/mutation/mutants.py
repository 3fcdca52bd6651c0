"""The mutants that mutmut has written: what each one changes, and what became of it."""

import ast
import json
import re
from pathlib import Path

import msgspec

RUN = Path("run.jsonl")  # in mutmut's folder


class Mutant(msgspec.Struct):
    name: str
    file: str
    lines: tuple[
        int, int
    ]  # the changed statement's first and last, in mutmut's copy of the original function
    before: str
    after: str
    only_text: bool  # it changes an error, a log line or a sentence
    tried: bool = False
    caught_by: str = ""
    passed: list[str] = []  # the tests that did not notice it

    @property
    def function(self):
        return self.name.partition("__mutmut_")[0]

    @property
    def puts_none(self):
        return self.after.count("None") > self.before.count("None")


def load_run(folder):
    """A mutant's last line counts, so a run that is interrupted loses nothing."""
    stored = msgspec.json.Decoder(Mutant).decode_lines((folder / RUN).read_bytes())
    return list({each.name: each for each in stored}.values())


def add_to_run(folder, mutants):
    with (folder / RUN).open("ab") as file:
        file.write(msgspec.json.Encoder().encode_lines(mutants))


def read_mutants(folder):
    found = []
    for meta in sorted(folder.glob("rater/**/*.py.meta")):
        source = meta.with_suffix("")
        text = source.read_text()
        lines = text.splitlines()
        functions = {node.name: node for node in ast.walk(ast.parse(text)) if "__mutmut_" in _name(node)}
        for name in json.loads(meta.read_text())["exit_code_by_key"]:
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
            found.append(Mutant(name, file, _own_lines(statement), before, after, only_text))
    return found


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
        return statement.lineno, max(statement.body[0].lineno - 1, statement.lineno)
    return statement.lineno, statement.end_lineno
