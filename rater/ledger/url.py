"""Reading `[store] url`. It may hold passwords, so no message quotes it."""

import re
import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal
from urllib.parse import parse_qsl, unquote

from rater.errors import RaterError
from rater.machine.hosts import host_port

# A host and port, or the path of a Unix socket and 0.
Endpoint = tuple[str, int]
Kind = Literal["single", "sentinel", "cluster"]

_SCHEME = re.compile(r"(?:redis|valkey)(s?)(?:\+(sentinel|cluster))?|unix")
_ENDPOINT = re.compile(
    r"(?:((?:[\w-]{1,63}\.)*[\w-]{1,63}\.?)|\[([0-9a-fA-F:.]{2,45})\])(?::([0-9]{1,5}))?", re.ASCII
)
_TLS_FILES = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")
_SENTINEL_LOGIN = ("sentinel_username", "sentinel_password")


@dataclass(frozen=True, repr=False)
class StoreUrl:
    kind: Kind
    endpoints: list[Endpoint]
    service: str  # the name that the Sentinels know the primary by
    server_options: dict[str, Any]  # for the client
    sentinel_options: dict[str, Any]
    where: str  # safe to show


def show(endpoint: Endpoint) -> str:
    host, port = endpoint
    return host_port(host, port) if port else host


def read_url(url: str) -> StoreUrl:
    scheme, _, rest = url.strip().partition("://")
    if not (form := _SCHEME.fullmatch(scheme := scheme.lower())):
        raise _wrong(
            "begin it with redis://, redis+sentinel://, redis+cluster:// or unix://; for TLS write rediss."
        )
    kind: Kind = "sentinel" if form[2] == "sentinel" else "cluster" if form[2] else "single"
    place, _, query = rest.partition("?")
    authority, slash, path = place.partition("/")
    login, _, hosts = authority.rpartition("@")
    if "#" in rest or "@" in query or ("@" in path and scheme != "unix"):
        raise _wrong("in a password, write / as %2F, ? as %3F, # as %23 and @ as %40.")
    username, _, password = login.partition(":")
    options = dict(parse_qsl(query.replace("+", "%2B"), keep_blank_values=True))
    tls = _tls_options(options) if form[1] else {}
    sentinel_login = {
        name.removeprefix("sentinel_"): options.pop(name)
        for name in _SENTINEL_LOGIN
        if kind == "sentinel" and name in options
    }

    service, database = "", options.pop("db", "0")
    if scheme == "unix":
        if hosts or not path:
            raise _wrong("write the socket's whole path, like unix:///run/redis/redis.sock.")
        endpoints = [(unquote(slash + path), 0)]
    else:
        endpoints = [_endpoint(host, 26379 if kind == "sentinel" else 6379) for host in hosts.split(",")]
        number = path
        if kind == "sentinel":
            service, _, number = path.partition("/")
            if not service:
                raise _wrong("add the primary's name, like redis+sentinel://one,two,three/mymaster.")
        database = number.rstrip("/") or database
    if kind == "single" and len(endpoints) > 1:
        raise _wrong("for several hosts, begin it with redis+sentinel:// or redis+cluster://.")
    if not re.fullmatch("[0-9]{1,6}", database) or (kind == "cluster" and int(database)):
        raise _wrong("the database must be a number, like /0. A cluster has only that one.")
    server_login = {
        "username": unquote(username) or options.pop("username", "") or None,
        "password": unquote(password) or options.pop("password", "") or None,
    }
    if options:
        raise _wrong(
            f"it has an option that does not apply. There are db; with rediss, {', '.join(_TLS_FILES)} and "
            f"ssl_check_hostname; and with Sentinel, {' and '.join(_SENTINEL_LOGIN)}."
        )
    return StoreUrl(
        kind,
        list(dict.fromkeys(endpoints)),
        unquote(service),
        {**tls, **server_login, "db": int(database)},
        tls | sentinel_login,
        f"{scheme}://{hosts}{slash}{path}",
    )


def _endpoint(text: str, usual_port: int) -> Endpoint:
    found = _ENDPOINT.fullmatch(text)
    if not found or not 0 < (port := int(found[3] or usual_port)) < 65536:
        raise _wrong("write each server as host or host:port, with commas between them.")
    return found[1] or found[2], port


def _tls_options(options: dict[str, str]) -> dict[str, Any]:
    """Takes them out of `options`. The certificate is always verified."""
    files = {name: options.pop(name) for name in _TLS_FILES if name in options}
    for name, path in files.items():
        if not Path(path).is_absolute():
            raise _wrong(f"give {name} as a whole path, beginning with /.")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    at_fault = "ssl_ca_certs"
    try:
        if "ssl_ca_certs" in files:
            context.load_verify_locations(files["ssl_ca_certs"])
        at_fault = "ssl_certfile and ssl_keyfile"
        if files.keys() - {"ssl_ca_certs"}:
            # The empty password keeps OpenSSL from asking for one at the terminal.
            context.load_cert_chain(files.get("ssl_certfile", ""), files.get("ssl_keyfile"), "")
    except (OSError, ValueError) as error:
        raise _wrong(f"{at_fault} must be readable PEM, with no passphrase ({error}).") from None
    check_hostname = options.pop("ssl_check_hostname", "true").lower()
    if check_hostname not in ("true", "false"):
        raise _wrong("ssl_check_hostname must be true or false.")
    return {"ssl": True, "ssl_check_hostname": check_hostname == "true", **files}


def _wrong(mend: str) -> RaterError:
    return RaterError(f"[store] url: {mend}")
