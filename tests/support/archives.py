"""An archive on each kind of database, and records to put in it."""

import msgspec
import pytest

from rater.rating.cdr import Cdr, encode_cdr
from rater.records import schema
from rater.records.archive import Archive
from rater.records.intake import Batch
from rater.records.settings import RecordsSettings
from rater.units.money import parse_amount
from rater.units.times import SECOND_US, now_us, parse_time


def at(text):
    return parse_time(text, "time")


def make_cdr(cdr_id, amount="0.12", when="2026-03-17T10:00:00Z", **fields):
    """A call of a minute. With no amount it is unrated."""
    usual = {
        "account": "acme",
        "plan": "telfort/opmaat",
        "number": "+31201234567",
        "answer_us": at(when),
        "end_us": at(when) + 60 * SECOND_US,
        "quantity": 60,
        "billed": 60,
        "destination": "National",
        "destination_class": "national",
        "amount_nanos": None if amount is None else parse_amount(amount),
        "currency": "EUR",
    }
    return Cdr(id=cdr_id, **{**usual, **fields})


def add(archive, *cdrs, journal=(), alerts=()):
    pack = msgspec.msgpack.encode
    archive.add(Batch(list(map(encode_cdr, cdrs)), [pack(journal)], list(map(pack, alerts))))


def write_old_archive(settings, data_dir, version, cdrs, journal=()):
    """As formats 1 and 2 had it: a whole record in each row. A revision replaces the CDR of its id."""
    connection = Archive(settings, data_dir)._database.driver.connect()
    connection.begin()
    for statement in ";".join(schema._STEPS[:version]).format_map(connection.types).split(";"):
        connection.execute(statement)
    connection.insert_new("rater_meta", [("format", str(version)), ("id", "old")])
    numbered = list(enumerate(cdrs, now_us() - len(cdrs)))
    seqs = {(cdr.id, cdr.revision): seq for seq, cdr in numbered}
    rows = [
        (seq, cdr.id, cdr.revision, seqs.get((cdr.id, cdr.revision + 1), 0), cdr.account, cdr.answer_us,
         cdr.number, cdr.plan, int(cdr.amount_nanos is not None), encode_cdr(cdr))
        for seq, cdr in numbered
    ]  # fmt: skip
    connection.insert_new("cdrs", rows)
    connection.insert_new("journal", [(it.account, it.seq, msgspec.msgpack.encode(it)) for it in journal])
    connection.execute("COMMIT")
    connection.close()


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.system)])
def records_settings(request):
    url = request.getfixturevalue("postgres").new_database() if request.param == "postgres" else ""
    return RecordsSettings(archive_url=url, keep_seconds=0)


@pytest.fixture
def archive(records_settings, tmp_path):
    opened = Archive(records_settings, tmp_path / "state")
    yield opened
    opened.close()
