"""A CDR's id in the column `id`, and finding rows by it.

An id that ends in a UUID, as FreeSWITCH's do, is kept with that in base 64, since the index holds it a second
time. Archives of format 2 and earlier kept it in full, so it is looked for in both forms.
"""

import re
from binascii import a2b_base64, b2a_base64
from collections.abc import Iterable

from rater.records.driver import Connection, Row

UUID = re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_UUID_CHARACTERS = 36
_MARK = "\t"  # `sql_key` lets none through


def uuid_bytes(text: str) -> bytes:
    return bytes.fromhex(text.replace("-", ""))


def uuid_text(packed: bytes) -> str:
    digits = packed.hex()
    return f"{digits[:8]}-{digits[8:12]}-{digits[12:16]}-{digits[16:20]}-{digits[20:]}"


def short_id(key: str) -> str:
    """Of an id as `sql_key` gives it."""
    if len(key) < _UUID_CHARACTERS or not UUID.fullmatch(uuid := key[-_UUID_CHARACTERS:]):
        return key
    return f"{key[:-_UUID_CHARACTERS]}{_MARK}{b2a_base64(uuid_bytes(uuid))[:22].decode()}"


def long_id(column: str) -> str:
    if _MARK not in column:
        return column
    head, _, uuid = column.partition(_MARK)
    return head + uuid_text(a2b_base64(f"{uuid}=="))


def select_by_id(connection: Connection, columns: str, keys: Iterable[str]) -> list[Row]:
    """Every revision of these CDRs, whose ids are as `sql_key` gives them."""
    forms = list(keys)
    forms += [short for key in forms if (short := short_id(key)) is not key]
    return connection.select_among(f"SELECT {columns} FROM cdrs", "id", forms)
