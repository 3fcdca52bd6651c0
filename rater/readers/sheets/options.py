"""What a user can say about a file where its content does not."""

import msgspec


class ReadOptions(msgspec.Struct, frozen=True, kw_only=True):
    encoding: str = ""
    delimiter: str = ""
    sheet: str = ""
    decimal: str = ""  # "." or ","
    date_order: str = ""  # "dmy", "mdy" or "ymd"
    columns: dict[str, str] = {}  # field -> its column's title or number from 1; "" if it has none


DETECT = ReadOptions()
