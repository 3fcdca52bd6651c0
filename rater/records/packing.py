"""A CDR as a row of `cdrs`, in which nothing is said twice.

What many CDRs have in common is kept once, in `cdr_texts`: their terms (plan, trunk, rounding and the like),
and the names of their destination and rule. Each is a JSON array, whose first item is also in `head`. Neither
holds a number or a line, so stripping need not touch them. The columns that find a CDR are not repeated in
its `body`, which is a msgpack array.

A row without terms has the whole CDR in its body, as the streams do. Archives of format 2 and earlier wrote
all rows so. A new field of `Cdr` needs a place here, and a new archive format.
"""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import msgspec
from msgspec.structs import replace

from rater.rating.cdr import Cdr, Cost, decode_cdr, encode_cdr
from rater.records.cdr_ids import UUID, long_id, short_id, uuid_bytes, uuid_text
from rater.records.driver import Connection, Row, is_key, sql_key
from rater.records.stripping import NO_NUMBER

# What `unpack` takes.
PACKED = (
    "id, revision, account, answer_us, number, (SELECT json FROM cdr_texts WHERE n = terms),"
    " (SELECT json FROM cdr_texts WHERE n = names), body"
)

_LONGEST_TEXT = 2000  # that PostgreSQL can index
_E164 = re.compile(r"\+[1-9][0-9]{0,14}")
_SHARED_DIGITS = 8
_SERIAL_DIGITS = 3

_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder().decode
_read_names = msgspec.json.Decoder(tuple[str, str]).decode


class Packer:
    """Serves one transaction."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._numbers: dict[Row, int] = {}  # of the rows in `cdr_texts`; 0 for what is too long

    def rows(self, cdrs: list[tuple[int, int, Cdr]]) -> list[Row]:
        """Takes the `seq` and `replaced` of each."""
        numbers = self._numbers
        shared = [(_terms(cdr), (cdr.destination, cdr.rule)) for _, _, cdr in cdrs]
        try:
            found = [(numbers[terms], numbers[names]) for terms, names in shared]
        except KeyError:
            self._share({each for pair in shared for each in pair} - numbers.keys())
            found = [(numbers[terms], numbers[names]) for terms, names in shared]
        rows: list[Row] = []
        for (seq, replaced, cdr), (terms, names) in zip(cdrs, found, strict=True):
            key, account, number = cdr.id, cdr.account, cdr.number
            if terms and names and is_key(f"{key}{account}{number}") and not (number and cdr.stripped):
                plan, body = "", _body(cdr)
            else:
                key, account, number, plan = map(sql_key, (key, account, number, cdr.plan))
                body, terms, names = encode_cdr(cdr), 0, 0
            rows.append(
                (
                    seq, short_id(key), cdr.revision, replaced, account, cdr.answer_us,
                    NO_NUMBER if cdr.stripped else number, plan, 0 if cdr.amount_nanos is None else 1, body,
                    terms, names,
                )
            )  # fmt: skip
        return rows

    def _share(self, new: set[Row]) -> None:
        encoded = ((msgspec.json.encode(each), each) for each in new)
        wanted = {text.decode(): each for text, each in encoded if len(text) <= _LONGEST_TEXT}
        select = "SELECT json, n FROM cdr_texts"
        stored: dict[str, int] = dict(self._connection.select_among(select, "json", list(wanted)))
        if missing := sorted(wanted.keys() - stored.keys()):
            [(last,)] = self._connection.execute("SELECT coalesce(max(n), 0) FROM cdr_texts")
            stored.update((text, n) for n, text in enumerate(missing, last + 1))
            rows = [(stored[text], sql_key(wanted[text][0]), text) for text in missing]
            self._connection.insert_new("cdr_texts", rows)
        self._numbers |= dict.fromkeys(new, 0) | {each: stored[text] for text, each in wanted.items()}


def unpack(row: Row) -> Cdr:
    """From a row that ends with the columns of `PACKED`."""
    cdr_id, revision, account, answer_us, number, terms, names, body = row[-8:]
    if terms is None:
        return decode_cdr(body)
    cdr_id = long_id(cdr_id)
    shared, cost_terms = _read_terms(terms)
    destination, rule = _read_names(names)
    (line, caller, length_us, quantity, billed, amount_nanos, tax_nanos, included_vat_nanos, granted, dialled,
     payer_caller_id, prefix, origin, bundles, cost, *rare) = _decode(body)  # fmt: skip
    if isinstance(caller, int):
        caller = f"+{caller}"
    if shared.stripped:
        number = ""
    if cost:
        currency, places, plan, version, carrier_currency = cost_terms
        nanos, cost_billed, cost_prefix, *more = cost
        vat_nanos, carrier_nanos = more or (0, 0)
        cost_prefix = _long_prefix(cost_prefix, number)
        cost = Cost(
            nanos, currency, places, cost_billed, cost_prefix, plan, version, vat_nanos, carrier_nanos,
            carrier_currency,
        )  # fmt: skip
    cdr = replace(
        shared, id=cdr_id, account=account, line=line, caller=caller, number=number, answer_us=answer_us,
        end_us=answer_us + length_us, quantity=quantity, billed=billed, destination=destination,
        amount_nanos=amount_nanos, tax_nanos=tax_nanos, dialled=_long_dialled(dialled, number),
        payer_caller_id=caller if payer_caller_id is None else payer_caller_id, rule=rule,
        prefix=_long_prefix(prefix, number), bundles=bundles, cost=cost,
        included_vat_nanos=included_vat_nanos, origin=_long_origin(origin, cdr_id), granted=granted,
        revision=revision,
    )  # fmt: skip
    if rare:
        cdr.reason, cdr.payer_number, cdr.waived, cdr.on_net, withheld, cdr.cost_reason = rare
        cdr.withheld = tuple(withheld)
    return cdr


def unpack_all(rows: Iterable[Row]) -> list[Cdr]:
    return list(map(unpack, rows))


def _body(cdr: Cdr) -> bytes:
    number, cost = cdr.number, cdr.cost
    caller = int(cdr.caller) if _E164.fullmatch(cdr.caller) else cdr.caller
    costs: Row | None = None
    if cost:
        costs = cost.nanos, cost.billed, _short_prefix(cost.prefix, number)
        if cost.included_vat_nanos or cost.carrier_nanos:
            costs += cost.included_vat_nanos, cost.carrier_nanos
    body: Row = (
        cdr.line, caller, cdr.end_us - cdr.answer_us, cdr.quantity, cdr.billed, cdr.amount_nanos,
        cdr.tax_nanos, cdr.included_vat_nanos, cdr.granted, _short_dialled(cdr.dialled, number),
        None if cdr.payer_caller_id == cdr.caller else cdr.payer_caller_id, _short_prefix(cdr.prefix, number),
        cdr.origin and _short_origin(cdr.origin, cdr.id), cdr.bundles, costs,
    )  # fmt: skip
    if cdr.reason or cdr.payer_number or cdr.waived or cdr.on_net or cdr.withheld or cdr.cost_reason:
        body += cdr.reason, cdr.payer_number, cdr.waived, cdr.on_net, cdr.withheld, cdr.cost_reason
    return _encode(body)


def _short_prefix(prefix: str, number: str) -> str | int:
    return len(prefix) if number.startswith(prefix) else prefix


def _long_prefix(short: str | int, number: str) -> str:
    return number[:short] if isinstance(short, int) else short


def _short_dialled(dialled: str, number: str) -> str | list[str]:
    """In a list, what stands before the number's last digits."""
    if len(number) >= _SHARED_DIGITS and dialled.endswith(number[-_SHARED_DIGITS:]):
        return [dialled[:-_SHARED_DIGITS]]
    return dialled


def _long_dialled(short: str | list[str], number: str) -> str:
    return short if isinstance(short, str) else short[0] + number[-_SHARED_DIGITS:]


def _short_origin(origin: str, cdr_id: str) -> str | bytes | list[str]:
    """Asterisk numbers its channels in a row, so only the end differs from the id. FreeSWITCH has UUIDs."""
    if origin[:-_SERIAL_DIGITS] == _stem(cdr_id):
        return [origin[-_SERIAL_DIGITS:]]
    return uuid_bytes(origin) if UUID.fullmatch(origin) else origin


def _long_origin(short: str | bytes | list[str], cdr_id: str) -> str:
    if isinstance(short, bytes):
        return uuid_text(short)
    return short if isinstance(short, str) else _stem(cdr_id) + short[0]


def _stem(cdr_id: str) -> str:
    return cdr_id.partition(":")[2][:-_SERIAL_DIGITS]


def _terms(cdr: Cdr) -> Row:
    cost = cdr.cost
    return (
        cdr.plan, cdr.service, cdr.direction, cdr.trunk, cdr.currency, cdr.places, cdr.roaming,
        cdr.destination_class, cdr.band, cdr.increment, cdr.rounding, cdr.tariff_version, cdr.found_by,
        cdr.action, cdr.switch, cdr.source, cdr.estimated, cdr.cut, cdr.stripped,
        cost and (cost.currency, cost.places, cost.plan, cost.tariff_version, cost.carrier_currency),
    )  # fmt: skip


@lru_cache(maxsize=4096)
def _read_terms(text: str) -> tuple[Cdr, Any]:
    """A CDR that has only these terms, and those of its cost."""
    cdr = Cdr(id="", answer_us=0, end_us=0, quantity=0)
    (cdr.plan, cdr.service, cdr.direction, cdr.trunk, cdr.currency, cdr.places, cdr.roaming,
     cdr.destination_class, cdr.band, cdr.increment, cdr.rounding, cdr.tariff_version, cdr.found_by,
     cdr.action, cdr.switch, cdr.source, cdr.estimated, cdr.cut, cdr.stripped,
     cost) = msgspec.json.decode(text)  # fmt: skip
    return cdr, cost
