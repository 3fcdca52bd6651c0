"""The port on which a dialplan asks for authorisation, and who may connect to it."""

import asyncio
import ipaddress
import logging
import os
import socket
from collections.abc import Callable, Iterable
from functools import lru_cache

from rater.errors import RaterError
from rater.switch.settings import SwitchSettings, split_listen

log = logging.getLogger(__name__)

_LOOPBACK = ["127.0.0.0/8", "::1"]


class AllowList:
    def __init__(self, networks: Iterable[str]) -> None:
        self._networks = [ipaddress.ip_network(network, strict=False) for network in networks]
        # The cache also keeps a stranger from filling the log.
        self.allows = lru_cache(maxsize=1024)(self._allows)

    def admits(self, transport: asyncio.BaseTransport) -> bool:
        peer = transport.get_extra_info("peername")
        return bool(peer) and self.allows(peer[0])

    def _allows(self, peer: str) -> bool:
        address = ipaddress.ip_address(peer.partition("%")[0])
        address = getattr(address, "ipv4_mapped", None) or address
        allowed = any(address in network for network in self._networks)
        if not allowed:
            log.warning("refused a connection from outside authorise_allow", extra={"peer": peer})
        return allowed


async def allow_list(settings: SwitchSettings) -> AllowList:
    """Host names are looked up once, here."""
    networks: list[str] = []
    for entry in settings.authorise_allow or [*_LOOPBACK, settings.host]:
        try:
            networks.append(str(ipaddress.ip_network(entry, strict=False)))
        except ValueError:
            try:
                found = await asyncio.get_running_loop().getaddrinfo(entry, None, type=socket.SOCK_STREAM)
            except OSError as error:
                raise RaterError(
                    f"switch {settings.name}: cannot look up {entry!r} ({error.strerror}). "
                    "Put the switch's address in authorise_allow."
                ) from None
            networks += [str(address[0]).partition("%")[0] for *_, address in found]
    return AllowList(networks)


async def listen(settings: SwitchSettings, protocol: Callable[[], asyncio.Protocol]) -> asyncio.Server:
    host, port = split_listen(settings.authorise_listen)
    try:
        return await asyncio.get_running_loop().create_server(protocol, host, port, backlog=1024)
    except OSError as error:
        raise RaterError(
            f"switch {settings.name}: cannot listen on {settings.authorise_listen} ({describe(error)}). "
            "Stop the program that has the port, or change authorise_listen."
        ) from None


def describe(error: OSError) -> str:
    """The cause alone, without the addresses that asyncio adds."""
    if error.errno and error.errno > 0 and type(error).__module__ == "builtins":
        return os.strerror(error.errno)
    return error.strerror or str(error) or "no answer in time"
