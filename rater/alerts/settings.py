"""The [alerts] table of the settings."""

import msgspec


class AlertSettings(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    pass
