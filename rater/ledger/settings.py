"""The [store] table of the settings."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta


class StoreSettings(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    url: str = ""  # empty for the embedded server
    url_file: str = ""
    url_env: str = ""
    timeout_seconds: Annotated[float, Meta(gt=0, le=60)] = 3.0
    # How many must have a step before it counts. Unless given, 1 under Sentinel and in a cluster, else 0.
    replicas: Annotated[int, Meta(ge=0, le=9)] | None = None
    replica_wait_seconds: Annotated[float, Meta(ge=0.001, le=30)] = 0.5
    # "continue" goes on unprotected, as after a failover that left no replica; "stop" makes it an outage.
    without_replicas: Literal["continue", "stop"] = "continue"

    def wanted_replicas(self, url_kind: str) -> int:
        return int(url_kind != "single") if self.replicas is None else self.replicas
