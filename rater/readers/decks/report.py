"""What became of each row of a deck."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from rater.readers.sheets.writing import csv_line

Outcome = Literal["loaded in part", "duplicate", "rejected", "left out"]


class Finding(NamedTuple):
    """A row that was not simply loaded."""

    line: int
    outcome: Outcome
    reason: str


@dataclass
class DeckReport:
    deck_name: str
    rows: int = 0
    prefixes: int = 0
    findings: list[Finding] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    findings_file: Path | None = None

    def count(self, outcome: Outcome) -> int:
        return sum(finding.outcome == outcome for finding in self.findings)

    @property
    def loaded(self) -> int:
        return self.rows - len(self.findings) + self.count("loaded in part")

    def summary(self) -> str:
        counts = Counter(finding.outcome for finding in self.findings)
        text = f"{self.loaded} loaded, {counts['duplicate']} duplicate, {counts['rejected']} rejected"
        left_out = f", {counts['left out']} left out" if counts["left out"] else ""
        return f"{self.rows} rows: {text}{left_out}."

    def findings_lines(self) -> list[str] | None:
        """As a CSV file, if there are any."""
        rows = [[str(line), *rest] for line, *rest in self.findings]
        return [*map(csv_line, [["line", "outcome", "reason"], *rows])] if rows else None

    def describe(self, finding: Finding) -> str:
        return f"{self.deck_name}, line {finding.line}: {finding.outcome}: {finding.reason}"
