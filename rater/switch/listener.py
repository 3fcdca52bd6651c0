"""The port on which a dialplan asks for authorisation, and who may connect to it."""

import asyncio
import errno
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
_ACCEPTS_AT_ONCE = 200
_RETRY_SECONDS = 0.5

Serve = Callable[[socket.socket], None]


class AllowList:
    def __init__(self, networks: Iterable[str]) -> None:
        self._networks = [ipaddress.ip_network(network, strict=False) for network in networks]
        # The cache also keeps a stranger from filling the log.
        self.allows = lru_cache(maxsize=1024)(self._allows)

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


class Listener:
    """Takes all connections that wait, and gives those that are allowed to `serve`.

    uvloop's own server takes one for each turn of the event loop, so questions would queue up under load.
    """

    def __init__(self, sockets: list[socket.socket], allowed: AllowList, serve: Serve) -> None:
        self._sockets, self._allowed, self._serve = sockets, allowed, serve
        self._loop = asyncio.get_running_loop()
        for each in sockets:
            each.setblocking(False)
            self._watch(each)

    def close(self) -> None:
        for each in self._sockets:
            self._loop.remove_reader(each.fileno())
            each.close()

    def _watch(self, listening: socket.socket) -> None:
        if listening.fileno() >= 0:
            self._loop.add_reader(listening.fileno(), self._accept, listening)

    def _accept(self, listening: socket.socket) -> None:
        for _ in range(_ACCEPTS_AT_ONCE):
            try:
                link, peer = listening.accept()
            except (BlockingIOError, ConnectionError):
                return
            except OSError as error:
                # Such as too many open files. The connection stays waiting, and we must not spin on it.
                log.error("cannot take the dialplan's questions", extra={"error": describe(error)})
                self._loop.remove_reader(listening.fileno())
                self._loop.call_later(_RETRY_SECONDS, self._watch, listening)
                return
            if self._allowed.allows(peer[0]):
                link.setblocking(False)
                self._serve(link)
            else:
                link.close()


async def listen(settings: SwitchSettings, serve: Serve) -> Listener:
    allowed, sockets = await allow_list(settings), []
    try:
        host, port = split_listen(settings.authorise_listen)
        found = await asyncio.get_running_loop().getaddrinfo(host, port, type=socket.SOCK_STREAM)
        for family, address in dict.fromkeys((each[0], each[4]) for each in found):
            try:
                sockets.append(socket.create_server(address, family=family, backlog=1024))
            except OSError as error:
                # "localhost" may also name ::1 on a machine that has no IPv6.
                if error.errno not in (errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL):
                    raise
        if not sockets:
            raise OSError(errno.EADDRNOTAVAIL, "")
    except OSError as error:
        for each in sockets:
            each.close()
        raise RaterError(
            f"switch {settings.name}: cannot listen on {settings.authorise_listen} ({describe(error)}). "
            "Stop the program that has the port, or change authorise_listen."
        ) from None
    return Listener(sockets, allowed, serve)


def describe(error: OSError) -> str:
    """The cause alone, without the addresses that asyncio adds."""
    if error.errno and error.errno > 0 and type(error).__module__ == "builtins":
        return os.strerror(error.errno)
    return error.strerror or str(error) or "no answer in time"
