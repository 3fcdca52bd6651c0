"""The accounts' names in order, so that a page of them costs the same however many there are."""

from bisect import bisect_left, bisect_right, insort
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice

_LONGEST_PART = 3


class Names:
    def __init__(self) -> None:
        self._all: list[str] = []
        self._by_part: dict[str, list[str]] | None = None

    def __iter__(self) -> Iterator[str]:
        """As they are now."""
        return iter(self._all.copy())

    def index_parts(self) -> None:
        """For a process that is searched often: list the names under each run of up to three letters."""
        self._by_part = defaultdict(list)
        for name in self._all:
            for part in _parts(name):
                self._by_part[part].append(name)

    def add(self, name: str) -> None:
        for names in self._lists_of(name):
            insort(names, name)

    def remove(self, name: str) -> None:
        for names in self._lists_of(name):
            del names[bisect_left(names, name)]

    def page(self, after: str, containing: str, limit: int | None) -> list[str]:
        """Case does not matter in `containing`."""
        wanted, names = containing.casefold(), self._all
        if self._by_part is not None:
            names = min([names, *(self._by_part.get(part, []) for part in _parts(wanted))], key=len)
        later = (names[at] for at in range(bisect_right(names, after), len(names)))
        return list(islice((name for name in later if wanted in name.casefold()), limit))

    def _lists_of(self, name: str) -> list[list[str]]:
        by_part = self._by_part
        return [self._all] if by_part is None else [self._all, *(by_part[part] for part in _parts(name))]


def _parts(name: str) -> set[str]:
    text = name.casefold()
    return {text[at : at + size] for at in range(len(text)) for size in range(1, _LONGEST_PART + 1)}
