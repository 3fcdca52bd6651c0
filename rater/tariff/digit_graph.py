"""Sets of digit strings as a shared acyclic graph, built from libphonenumber's regular expressions.

A node is an index. It has ten successors and a label, which is not 0 where a string may end.
Equal nodes are stored once, so the graph is always minimal.
"""

import re
from collections.abc import Iterator
from typing import TypeAlias

DEAD = 0

# A set of digits, or alternatives that are each a sequence of (atom, least, most) repeats.
Atom: TypeAlias = "str | list[list[tuple[Atom, int, int]]]"

_DIGITS = "0123456789"
_TOKEN = re.compile(r"\(\?:|\[[^\]]*\]|\\d|\{\d+(?:,\d+)?\}|\S")


class DigitGraph:
    def __init__(self) -> None:
        self.successors: list[tuple[int, ...]] = []
        self.labels: list[int] = []
        self._nodes: dict[tuple[int, tuple[int, ...]], int] = {}
        self._unions: dict[tuple[int, int], int] = {}
        self.node(0, (DEAD,) * 10)

    def node(self, label: int, successors: tuple[int, ...]) -> int:
        node = self._nodes.setdefault((label, successors), len(self.labels))
        if node == len(self.labels):
            self.labels.append(label)
            self.successors.append(successors)
        return node

    def end(self, label: int) -> int:
        return self.node(label, (DEAD,) * 10)

    def pattern(self, expression: str, then: int) -> int:
        """The strings that match `expression`, each followed by those of `then`."""
        return self._atom(_parse(iter(_TOKEN.findall(expression))), then)

    def union(self, first: int, second: int) -> int:
        """The strings of both. One that is in both keeps the label of the first."""
        if not first or not second or first == second:
            return first or second
        node = self._unions.get((first, second))
        if node is None:
            successors = tuple(map(self.union, self.successors[first], self.successors[second]))
            node = self._unions[first, second] = self.node(
                self.labels[first] or self.labels[second], successors
            )
        return node

    def starting_with(self, node: int, starts: int) -> int:
        """The strings of `node` that begin with a string of `starts`."""
        if not node or not starts:
            return DEAD
        if self.labels[starts]:
            return node
        return self.node(0, tuple(map(self.starting_with, self.successors[node], self.successors[starts])))

    def strings(self, node: int) -> Iterator[str]:
        if self.labels[node]:
            yield ""
        for digit, successor in zip(_DIGITS, self.successors[node], strict=True):
            if successor:
                yield from (digit + rest for rest in self.strings(successor))

    def _atom(self, atom: Atom, then: int) -> int:
        if isinstance(atom, str):
            return self.node(0, tuple([then if digit in atom else DEAD for digit in _DIGITS]))
        whole = DEAD
        for sequence in atom:
            node = then
            for part, least, most in reversed(sequence):
                after = node
                for _ in range(most - least):
                    node = self.union(after, self._atom(part, node))
                for _ in range(least):
                    node = self._atom(part, node)
            whole = self.union(whole, node)
        return whole


def _parse(tokens: Iterator[str]) -> Atom:
    alternatives: list[list[tuple[Atom, int, int]]] = [[]]
    for token in tokens:
        sequence = alternatives[-1]
        if token == ")":
            break
        if token == "|":
            alternatives.append([])
        elif token in ("(?:", "("):
            sequence.append((_parse(tokens), 1, 1))
        elif token == "?":
            sequence[-1] = (sequence[-1][0], 0, 1)
        elif token[0] == "{":
            counts = token[1:-1].split(",")
            sequence[-1] = (sequence[-1][0], int(counts[0]), int(counts[-1]))
        elif token[0] in "[\\" or token.isdigit():
            sequence.append(("".join(re.findall(token, _DIGITS)), 1, 1))
        else:
            raise ValueError(f"unexpected {token!r} in a number pattern")
    return alternatives
