"""Runs a job over a usage file in batches, on several cores, and counts what became of each row."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import TypeVar

from rater.readers.sheets.blocks import Block, Problem
from rater.readers.usage.reader import UsageFile
from rater.readers.usage.record import FREE_INCOMING, Entry, Skipped, UsageRecord
from rater.readers.usage.workers import map_in_order

Result = TypeVar("Result")
_BATCH_ENTRIES = 2000


@dataclass
class RowCounts:
    rows: int = 0
    records: int = 0
    problems: int = 0
    skipped: Counter[str] = field(default_factory=Counter)
    local_zones: set[str] = field(default_factory=set)  # in which times with no offset were read

    def leave_out(self, free_incoming: int) -> None:
        self.records -= free_incoming
        self.skipped += Counter({FREE_INCOMING: free_incoming})

    def add(self, other: "RowCounts") -> None:
        self.rows += other.rows
        self.records += other.records
        self.problems += other.problems
        self.skipped += other.skipped
        self.local_zones |= other.local_zones


def run_batches(
    file: UsageFile, job: Callable[[list[UsageRecord], list[Problem]], Result], jobs: int
) -> Iterator[tuple[Result, list[Problem], RowCounts]]:
    """`job` gets a batch's records, and a list to which it adds those that it must refuse."""

    def run(entries: list[Entry]) -> tuple[Result, list[Problem], RowCounts]:
        records = [entry for entry in entries if type(entry) is UsageRecord]
        others = [] if len(records) == len(entries) else entries
        refused: list[Problem] = []
        result = job(records, refused)
        problems = sorted([e for e in others if isinstance(e, Problem)] + refused, key=lambda e: e.line)
        skipped = Counter(entry.reason for entry in others if isinstance(entry, Skipped))
        zones = set(map(str, file.rows.local_zones))
        rows = len(entries) - (sum(record.shares_row for record in records) if file.switch_rows else 0)
        return result, problems, RowCounts(rows, len(records) - len(refused), len(problems), skipped, zones)

    def run_block(block: Block) -> tuple[Result, list[Problem], RowCounts]:
        return run(file.rows.entries(block))

    if file.switch_rows:  # its rows refer to each other, so one process must see them all
        entries = iter(file)
        return map(run, iter(lambda: list(islice(entries, _BATCH_ENTRIES)), []))
    return map_in_order(run_block, file.table.grid.blocks(), jobs)
