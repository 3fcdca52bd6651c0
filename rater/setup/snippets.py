"""The files in deploy/, filled in for one switch, and the steps that put them to use."""

import re
import socket
from xml.sax.saxutils import escape

from rater.errors import FieldError
from rater.machine.hosts import host_port, is_local
from rater.machine.shipped import DEPLOY
from rater.readers.tomlfile import suggest
from rater.setup import kamailio
from rater.switch.settings import SwitchSettings, split_listen

LOGIN_FILES = {"asterisk": "manager.conf", "freeswitch": "event_socket.conf.xml", "kamailio": "rater.cfg"}
_FOLDERS = ("asterisk", "freeswitch", "kamailio", "systemd")


def folder_of(name: str) -> str:
    """Which of deploy's folders has this file. For a switch's file, that is its kind."""
    found = {path.name: folder for folder in _FOLDERS for path in (DEPLOY / folder).glob("*")}
    if name not in found:
        raise FieldError("--show", f"there is no file {name[:60]!r}. {suggest(name, found)}")
    return found[name]


def snippet(name: str, switch: SwitchSettings | None, listen: str = "") -> str:
    """`listen` is that of [http]."""
    if switch and name == kamailio.TRUNKS_FILE:
        return kamailio.trunks_file(switch)
    text = (DEPLOY / folder_of(name) / name).read_text(encoding="utf-8")
    changes = _changes(switch, listen).get(name, {}) if switch else {}
    # In one pass, so that no value is taken for a placeholder.
    return (
        re.sub("|".join(map(re.escape, changes)), lambda found: changes[found[0]], text) if changes else text
    )


def _changes(switch: SwitchSettings, listen: str) -> dict[str, dict[str, str]]:
    asks = switch.authorise_listen
    manager = {
        "[rating]": f"[{switch.username}]",
        "CHANGE-ME": switch.secret.replace(";", "\\;"),
        "port = 5038": f"port = {5038 if switch.tls else switch.port}",
    }
    own = split_listen(asks)[0] if asks else ""
    if own and not is_local(switch.host) and not is_local(own) and own not in ("0.0.0.0", "::"):
        everywhere = "::" if ":" in own else "0.0.0.0"
        manager["bindaddr = 127.0.0.1"] = f"bindaddr = {everywhere}"
        manager["permit = 127.0.0.1/255.255.255.255"] = (
            f"deny = ::/0\npermit = {own}" if ":" in own else f"permit = {own}"
        )
    return {
        "manager.conf": manager,
        "rater.conf": {"127.0.0.1:4573": asks} if asks else {},
        "event_socket.conf.xml": {
            "CHANGE-ME": escape(switch.secret, {'"': "&quot;"}),
            '"8021"': f'"{switch.port}"',
        },
        "rater.xml": {"rater_address=127.0.0.1:8084": f"rater_address={asks}"} if asks else {},
        "rater.cfg": {"127.0.0.1:9480": _api_address(switch, listen)} if listen else {},
        "kamailio.cfg": {"127.0.0.1:5060": switch.address},
    }


def _api_address(switch: SwitchSettings, listen: str) -> str:
    host, port = split_listen(listen)
    if loopback := {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host):
        host = loopback if is_local(switch.host) else socket.getfqdn()
    return host_port(host, port)


def next_steps(switch: SwitchSettings, rater: str) -> list[str]:
    """`rater` is the command, with --config if that is needed."""
    if switch.kind == "kamailio":
        return kamailio.next_steps(switch, rater)
    show = f"{rater} init --show"
    if switch.kind == "asterisk":
        login = (
            "Merge the text above into /etc/asterisk/manager.conf (on FreePBX, its [rating] part into "
            'manager_custom.conf), and run: asterisk -rx "manager reload"'
        )
        dialplan = f"{show} rater.conf (on FreePBX, also freepbx.conf)"
    else:
        remote = "" if is_local(switch.host) else " Change listen-ip and the ACL as its comment says."
        login = (
            f"Save the text above as autoload_configs/event_socket.conf.xml, and restart FreeSWITCH.{remote} "
            "If fs_cli or FusionPBX use the old password, put that in rater's settings instead."
        )
        dialplan = f"{show} rater.xml, and {show} outbound-route.xml (or inbound-route.xml)"
    return [
        login,
        f"Check the connection and the trunk names: {rater} doctor",
        f"Choose a plan: {rater} tariff list",
        f"Add an account, named as the switch's account code: {rater} account add NAME --plan PLAN",
        f"Start: {rater} run",
        f"To refuse calls before they are dialled, add the dialplan snippet: {dialplan}",
    ]
