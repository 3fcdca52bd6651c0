"""Writing the first settings file."""

import ipaddress
import json
import os
import secrets
import socket
from pathlib import Path

import jinja2
import msgspec

from rater.errors import FieldError, RaterError
from rater.machine.hosts import host_port, is_local
from rater.setup.snippets import LOGIN_FILES
from rater.switch.settings import SwitchSettings, TrunkSettings, split_listen

_AUTHORISE_PORTS = {"asterisk": 4573, "freeswitch": 8084}


def new_switch(name: str, kind: str, host: str, port: int, trunks: list[str], address: str) -> SwitchSettings:
    """`address` is this machine's, as the switch sees it; it is worked out if empty."""
    if kind not in LOGIN_FILES:
        raise FieldError("--kind", f"{kind[:40]!r} must be asterisk, freeswitch or kamailio.")
    given: dict[str, object] = {"name": name, "kind": kind, "host": host, "port": port}
    if kind == "kamailio":
        if address:
            raise FieldError("--address", "Kamailio asks the API, so give --listen ADDRESS:9480 instead.")
        given["trunk"] = [*map(_trunk_with_address, trunks)]
    else:
        # Hex needs no quoting in manager.conf, XML or a shell.
        given |= {"trunks": trunks, "secret": secrets.token_hex(20)}
    try:
        switch = msgspec.convert(given, SwitchSettings)
    except msgspec.ValidationError as error:
        raise RaterError(f"--{error}.") from None
    if not switch.watched:
        return switch
    try:
        own = ipaddress.ip_address(address or _address_towards(switch))
    except ValueError:
        raise FieldError("--address", f"{address[:60]!r} is not an IP address.") from None
    switch.authorise_listen = host_port(str(own), _AUTHORISE_PORTS[kind])
    return switch


def settings_text(switch: SwitchSettings, data_dir: str, listen: str) -> str:
    try:
        split_listen(listen)
    except ValueError:
        raise FieldError("--listen", "write it as host:port, like 127.0.0.1:9480.") from None
    if not all(text and text.isprintable() for text in (data_dir, *switch.trunks)):
        raise RaterError("--data-dir and each of --trunks must be one line of text.")
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, ""), trim_blocks=True, keep_trailing_newline=True
    )
    # JSON's text and lists are TOML's too.
    templates.filters["toml"] = lambda value: json.dumps(value, ensure_ascii=False)
    return templates.get_template("rater.toml.j2").render(
        switch=switch, data_dir=data_dir, listen=listen, login_file=LOGIN_FILES[switch.kind]
    )


def refuse_existing(path: Path) -> None:
    if os.path.lexists(path):
        raise RaterError(
            f"{path} exists, and is never overwritten. Edit it, or name a new file with --config. "
            "`rater init --show FILE` prints the switch's files again."
        )


def write_settings(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w", encoding="utf-8") as file:
        file.write(text)


def _trunk_with_address(text: str) -> TrunkSettings:
    name, _, address = (part.strip() for part in text.partition("="))
    if not address:
        raise FieldError("--trunks", f"for Kamailio, write {text[:60]!r} like carrier=192.0.2.20:5060.")
    try:
        return TrunkSettings(name=name, address=address)
    except ValueError as error:
        raise FieldError("--trunks", f"{error}.") from None


def _address_towards(switch: SwitchSettings) -> str:
    if is_local(switch.host):
        return "127.0.0.1"
    try:
        family, kind, _, _, target = socket.getaddrinfo(switch.host, switch.port, type=socket.SOCK_DGRAM)[0]
        with socket.socket(family, kind) as probe:
            probe.connect(target)  # for UDP this only picks a route, and sends nothing
            return str(probe.getsockname()[0])
    except OSError as error:
        raise FieldError(
            "--host",
            f"there is no way to {switch.host} from here ({error.strerror}). "
            "Check the name, or give this machine's IP address with --address.",
        ) from None
