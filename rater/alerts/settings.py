"""The [alerts] table of the settings."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from rater.alerts.addresses import plain_address
from rater.alerts.kinds import CustomerKind, Kind
from rater.machine.hosts import is_host

_Timeout = Annotated[float, Meta(ge=0.05, le=120)]
_Pause = Annotated[float, Meta(ge=0.01, le=86_400)]
_SMTP_PORTS = {"starttls": 587, "tls": 465, "none": 25}


class WebhookSettings(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    name: Annotated[str, Meta(pattern=r"^[A-Za-z0-9_.-]{1,64}$")] = "default"
    url: str = ""
    url_file: str = ""
    url_env: str = ""
    secret: str = ""
    secret_file: str = ""
    secret_env: str = ""
    kinds: list[Kind] = []  # empty is all
    tls_ca_file: str = ""
    timeout_seconds: _Timeout = 15.0

    def __post_init__(self) -> None:
        if not (self.url or self.url_file or self.url_env):
            raise ValueError("give url, url_file or url_env")
        if not (self.secret or self.secret_file or self.secret_env):
            raise ValueError("give secret, secret_file or secret_env, with which the alerts are signed")

    def __repr__(self) -> str:
        # The URL is often a secret too.
        return f"WebhookSettings(name={self.name!r})"


class EmailSettings(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    host: str
    port: Annotated[int, Meta(ge=0, le=65535)] = 0  # 0 is the usual port for `security`
    security: Literal["starttls", "tls", "none"] = "starttls"
    tls_ca_file: str = ""
    username: str = ""
    password: str = ""
    password_file: str = ""
    password_env: str = ""
    sender: str
    sender_name: str = ""
    to: list[str] = []
    kinds: list[Kind] = []  # for `to`; empty is all
    customer_kinds: list[CustomerKind] = []  # for the account's own address; empty is none
    timeout_seconds: _Timeout = 30.0

    def __post_init__(self) -> None:
        self.port = self.port or _SMTP_PORTS[self.security]
        if not is_host(self.host):
            raise ValueError(f"host {self.host!r} must be an address or a host name, with no port")
        self.sender = _address("sender", self.sender)
        self.to = list(dict.fromkeys(_address("to", text) for text in self.to))
        if not self.sender_name.isprintable():
            raise ValueError("sender_name must be one line of text")
        if not (self.to or self.customer_kinds):
            raise ValueError("nobody would get mail; give to, customer_kinds or both")
        if bool(self.username) != bool(self.password or self.password_file or self.password_env):
            raise ValueError("give both username and a password, or neither")
        if self.username and self.security == "none":
            raise ValueError('the password would travel in the clear; set security to "starttls" or "tls"')

    def __repr__(self) -> str:
        return f"EmailSettings(host={self.host!r}, port={self.port})"


class AlertSettings(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    first_retry_seconds: _Pause = 5.0  # doubles with each failure
    longest_retry_seconds: _Pause = 900.0
    give_up_hours: Annotated[int, Meta(ge=0, le=100_000)] = 0  # 0 is never
    webhook: list[WebhookSettings] = []
    email: EmailSettings | None = None

    def __post_init__(self) -> None:
        if len({webhook.name for webhook in self.webhook}) < len(self.webhook):
            raise ValueError("give each [[alerts.webhook]] a name of its own")


def _address(key: str, text: str) -> str:
    if address := plain_address(text):
        return address
    raise ValueError(f'{key}: {text[:80]!r} is not one bare address. Write it like "ops@example.com"')
