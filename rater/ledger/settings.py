"""The [store] table of the settings."""

from typing import Annotated

import msgspec


class StoreSettings(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    url: str = ""  # empty for the embedded server
    url_file: str = ""
    url_env: str = ""
    timeout_seconds: Annotated[float, msgspec.Meta(gt=0, le=60)] = 3.0
