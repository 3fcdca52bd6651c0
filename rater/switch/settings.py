"""One `[[switch]]` table of the settings file."""

import re
from typing import Annotated, Literal

import msgspec

from rater.machine.hosts import host_port, is_host, is_network
from rater.switch.causes import CAUSE_NAMES, USUAL_FAILOVER_CAUSES

NumberFormat = Literal["dialled", "e164"]
_Prefix = Annotated[str, msgspec.Meta(pattern=r"^[0-9A-Za-z*#+]{0,32}$")]
_Seconds = Annotated[float, msgspec.Meta(ge=0.05, le=3600)]

_DEFAULT_PORTS = {"asterisk": 5038, "freeswitch": 8021, "kamailio": 5060}
_DEFAULT_TRUNKS = {"asterisk": "trunk*", "freeswitch": "*", "kamailio": "*"}
_SIP_ADDRESS = re.compile(r"([A-Za-z0-9.-]+|\[[0-9A-Fa-f:]+\])(?::([0-9]{1,5}))?(;transport=(udp|tcp|tls))?")
_ONLY_IF_WATCHED = ("secret", "secret_file", "secret_env", "cdr_file", "authorise_listen", "authorise_allow")


class TrunkSettings(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    """A `[[switch.trunk]]` table: trunks with a cost plan, or with their own way to write numbers."""

    name: Annotated[str, msgspec.Meta(min_length=1)]  # a pattern, as in `trunks`
    number_format: NumberFormat | None = None
    technical_prefix: _Prefix | None = None
    cost_plan: str = ""  # what the carrier charges us
    priority: int = 0  # among routes, a lower one comes first, whatever it costs
    max_calls: Annotated[int, msgspec.Meta(ge=1)] | None = None  # with so many, it is no route
    address: str = ""  # Kamailio only: where it sends this trunk's calls

    def __post_init__(self) -> None:
        if not self.address:
            return
        found = _SIP_ADDRESS.fullmatch(self.address)
        if not (found and is_host(found[1].strip("[]")) and 0 < int(found[2] or 5060) <= 65535):
            raise ValueError(
                f'address: write {self.address[:80]!r} like "192.0.2.20:5060" or "example.com;transport=tcp"'
            )
        if not is_plain_name(self.name):
            raise ValueError("a trunk with an address needs a name of letters, digits, dots and dashes")


class SwitchSettings(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    name: str
    kind: Literal["asterisk", "freeswitch", "kamailio"] = "asterisk"
    host: str = "127.0.0.1"
    port: Annotated[int, msgspec.Meta(ge=0, le=65535)] = 0  # 0 is the usual port of the kind
    tls: bool = False  # Asterisk only
    tls_ca_file: str = ""  # empty trusts the system's authorities
    username: str = "rating"  # Asterisk only
    secret: str = ""
    secret_file: str = ""
    secret_env: str = ""

    trunks: list[str] = []  # shell patterns; empty is the default of the kind
    number_format: NumberFormat = "dialled"
    technical_prefix: _Prefix = ""
    trunk: list[TrunkSettings] = []
    failover_causes: tuple[int, ...] = USUAL_FAILOVER_CAUSES

    cdr_file: str = ""  # the switch's own, to find the calls that ended while we did not listen
    cdr_timezone: str = ""  # of the times in it; empty is this machine's

    authorise_listen: str = ""  # host:port; empty is off
    authorise_allow: list[str] = []  # empty is loopback and `host`

    ping_seconds: _Seconds = 2.0
    timeout_seconds: _Seconds = 10.0  # a switch that is silent this long is taken for frozen
    listing_seconds: _Seconds = 60.0

    def __post_init__(self) -> None:
        self.port = self.port or _DEFAULT_PORTS[self.kind]
        self.trunks = self.trunks or [_DEFAULT_TRUNKS[self.kind]]
        if not re.fullmatch(r"[\w.-]{1,64}", self.name):
            raise ValueError("name must be 1 to 64 letters, digits, dots, dashes or underscores")
        if not is_host(self.host):
            raise ValueError(f"host {self.host!r} must be an address or a host name, with no port")
        for key in ("username", "secret"):
            if re.search(r"[\r\n\0]", getattr(self, key)):
                raise ValueError(f"{key} must be one line of text")
        if self.tls and self.kind != "asterisk":
            raise ValueError("tls is for Asterisk only, as the Event Socket has none; remove it")
        if self.watched and any(trunk.address for trunk in self.trunk):
            raise ValueError(
                "a trunk's address is for Kamailio only, as this switch knows its own; remove it"
            )
        for key in () if self.watched else _ONLY_IF_WATCHED:
            if getattr(self, key):
                raise ValueError(f"{key} is not for Kamailio, which asks over HTTP with a token; remove it")
        if unknown := set(self.failover_causes) - CAUSE_NAMES.keys():
            known = ", ".join(map(str, CAUSE_NAMES))
            raise ValueError(f"failover_causes: {min(unknown)} is not one of these Q.850 causes: {known}")
        if self.authorise_listen:
            split_listen(self.authorise_listen)
        for entry in self.authorise_allow:
            if not is_host(entry) and not is_network(entry):
                raise ValueError(
                    f'authorise_allow: write {entry!r} like "192.0.2.7", "192.0.2.0/24" or a host name'
                )

    def __repr__(self) -> str:
        # The default would show the secret.
        return f"SwitchSettings(name={self.name!r}, kind={self.kind!r}, address={self.address!r})"

    @property
    def watched(self) -> bool:
        """Whether rater connects to it. Kamailio asks over HTTP instead."""
        return self.kind != "kamailio"

    @property
    def address(self) -> str:
        return host_port(self.host, self.port)


def is_plain_name(name: str) -> bool:
    """It names one trunk, and is no pattern."""
    return bool(re.fullmatch(r"[\w.-]+", name))


def split_listen(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    host = host.removeprefix("[").removesuffix("]")
    if not is_host(host) or not port.isdecimal() or int(port) > 65535:
        raise ValueError(f'authorise_listen: write {text!r} as host:port, like "127.0.0.1:4573"')
    return host, int(port)
