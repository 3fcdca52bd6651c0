"""The [records] table of the settings."""

from typing import Annotated, Literal

import msgspec

Days = Annotated[int, msgspec.Meta(ge=0, le=18_000)]


class RecordsSettings(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    format: Literal["csv", "jsonl", "none"] = "csv"
    folder: str = "cdrs"  # of the daily files; a relative one is inside data_dir
    archive_url: str = ""  # postgresql://...; empty is SQLite in data_dir
    archive_url_file: str = ""
    archive_url_env: str = ""
    keep_seconds: Annotated[int, msgspec.Meta(ge=0, le=366 * 86_400)] = 60  # in the streams, once exported
    strip_after_days: Days = 0  # 0 is never
    remove_after_days: Days = 0

    def __post_init__(self) -> None:
        if 0 < self.remove_after_days < self.strip_after_days:
            raise ValueError("remove_after_days must not be less than strip_after_days")

    @property
    def has_retention(self) -> bool:
        return bool(self.strip_after_days or self.remove_after_days)

    def __repr__(self) -> str:
        # The URL can hold a password.
        return f"RecordsSettings(format={self.format!r}, folder={self.folder!r})"
