"""Runs `rate`, `compare` and `tariff import` in this process, which is quicker than starting one."""

import csv
import io
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal

import typer
from typer.testing import CliRunner

from rater.cli import rate, tariff_import
from rater.errors import RaterError
from rater.pricing.usage import Usage
from rater.rating.rate import rate_alone
from rater.tariff.catalog import Catalog
from rater.units.times import to_us


@dataclass
class Outcome:
    status: int
    stdout: str
    stderr: str

    @property
    def rows(self):
        return list(csv.DictReader(io.StringIO(self.stdout)))

    def column(self, *names):
        return [row[names[0]] if len(names) == 1 else tuple(row[name] for name in names) for row in self.rows]


def invoke(*arguments):
    app = typer.Typer()
    rate.register(app)
    app.command("import")(tariff_import.import_deck)
    result = CliRunner().invoke(app, list(map(str, arguments)))
    if result.exception and not isinstance(result.exception, SystemExit | RaterError):
        raise result.exception
    refusal = str(result.exception) if isinstance(result.exception, RaterError) else ""
    return Outcome(result.exit_code, result.stdout, result.stderr + refusal)


class Importer:
    """Imports decks into a folder, and prices calls on the result."""

    def __init__(self, folder):
        self.deck = folder / "deck.csv"
        self.plan = folder / "plan.toml"

    def __call__(self, deck, *flags, currency="EUR"):
        if isinstance(deck, str | bytes):
            self.deck.write_bytes(deck.encode() if isinstance(deck, str) else deck)
            deck = self.deck
        return invoke(
            "import", deck, "--out", self.plan, *(["--currency", currency] if currency else []), *flags
        )

    def cost(self, number, seconds=60, at="2026-06-01T12:00:00+00:00", **more):
        """None if the call is unrated."""
        usage = Usage(to_us(datetime.fromisoformat(at)), number, seconds, **more)
        amount = rate_alone("", Catalog().get(str(self.plan)), usage).amount
        return Decimal(amount) if amount else None
