"""The store and rater's own Lua, made to follow virtual time.

A round trip blocks the event loop, so replies cannot overtake each other.
"""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from hashlib import sha1

import redis
from hiredis import pack_command
from redis.commands.core import AsyncCoreCommands
from redis.event import EventDispatcher
from redis.exceptions import NoScriptError, ResponseError

from rater.ledger.embedded import EmbeddedServer
from rater.ledger.router import Router
from rater.ledger.server import Server, raise_first_error
from rater.ledger.store import Store
from rater.ledger.survey import Survey
from rater.ledger.url import read_url
from rater.units.times import now_us

# Goes before each script. The server's clock, and the order of its hash tables, differ from run to run.
_PRELUDE = b"""
local now_us, real = tonumber(table.remove(ARGV)), redis
local redis = setmetatable({}, {__index = real})
function redis.call(name, ...)
  if name == 'TIME' then return {math.floor(now_us / 1e6), now_us % 1e6} end
  if name == 'XADD' then
    local words = {...}
    for at, word in ipairs(words) do
      if word == '*' then words[at] = string.format('%.0f-*', math.floor(now_us / 1000)) break end
    end
    return real.call(name, unpack(words))
  end
  if name == 'HGETALL' then
    local flat, values, fields, sorted = real.call(name, ...), {}, {}, {}
    for at = 1, #flat, 2 do fields[#fields + 1], values[flat[at]] = flat[at], flat[at + 1] end
    table.sort(fields)
    for at, field in ipairs(fields) do sorted[2 * at - 1], sorted[2 * at] = field, values[field] end
    return sorted
  end
  return real.call(name, ...)
end
"""
_LONGER_THAN_A_RUN_SECONDS = 86_400


class _BlockingServer(Server):
    def __init__(self, client):
        super().__init__(_Client(self))
        self._client, self._connection = client, client.connection_pool.get_connection()
        self._digests = {}

    async def _exchange(self, commands):
        commands = [(*str(name).split(), *words) for name, *words in commands]
        for command in commands:
            if command[:2] == ("SCRIPT", "LOAD"):
                self._digests[sha1(command[2]).hexdigest()] = self._client.script_load(_PRELUDE + command[2])
        packed = b"".join(pack_command(self._in_virtual_time(command)) for command in commands)
        self._connection.send_packed_command([packed], check_health=False)
        return [self._reply(command[0]) for command in commands]

    def _in_virtual_time(self, command):
        if command[0] == "EVALSHA":
            return ("EVALSHA", self._digests.get(command[1], "0" * 40), *command[2:], now_us())
        # Keys expire by the real clock.
        return (*command[:2], _LONGER_THAN_A_RUN_SECONDS) if command[0] == "EXPIRE" else command

    def _reply(self, name):
        try:
            return self._client.parse_response(self._connection, name)
        except ResponseError as error:
            return error

    async def single(self, command, options):
        if command[0] == "SCRIPT LOAD":
            return raise_first_error(await self._exchange([command]))[0].decode()
        if command[0] == "EVALSHA":
            if command[1] not in self._digests:
                raise NoScriptError
            command = self._in_virtual_time(command)
        return self._client.execute_command(*command, **options)


class _Client(AsyncCoreCommands):
    def __init__(self, server):
        self._server, self._event_dispatcher = server, EventDispatcher()

    async def execute_command(self, *command, **options):
        return await self._server.single(command, options)


class _SteadyRouter(Router):
    """It asks only once where the primaries are: a question in real time would let virtual time run away."""

    def __init__(self, settings):
        url = read_url(settings.url)
        super().__init__(url, settings, settings.wanted_replicas(url.kind))
        with ThreadPoolExecutor() as thread:
            self._view = thread.submit(asyncio.run, self._ask(Survey(url, 20))).result()
        self.clients = []
        for host, port in self._view.primaries:
            self.clients.append(redis.Redis(host, port, protocol=2, driver_info=None, **url.server_options))
            primary = self.primaries[host, port] = self._new_primary((host, port))
            primary._server = _BlockingServer(self.clients[-1])

    async def start(self):
        pass

    async def _ask(self, survey):
        try:
            return await survey.view()
        finally:
            await survey.close()


@contextmanager
def _routed_store(settings):
    router = _SteadyRouter(settings)
    try:
        yield Store(router, "the virtual store")
    finally:
        for client in router.clients:
            client.connection_pool.disconnect()


def virtual_store(settings):
    return _routed_store(settings.store) if settings.store.url else _embedded_store(settings.data_dir)


@contextmanager
def _embedded_store(data_dir):
    embedded = EmbeddedServer(data_dir / "store")
    embedded.start()
    client = redis.Redis(unix_socket_path=embedded.socket_path, protocol=2)
    try:
        client.config_set("appendonly", "no")  # the server itself is never killed here
        yield Store(_BlockingServer(client), "the virtual store")
    finally:
        client.connection_pool.disconnect()
        embedded.leave()
