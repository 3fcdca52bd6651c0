"""The real HTTP server on a free loopback port, and a client for its API."""

from contextlib import asynccontextmanager
from typing import Any, NamedTuple

import aiohttp

from rater.daemon.daemon import Daemon
from rater.demo.asterisk import SimulatedAsterisk
from rater.runtime.runtime import Runtime
from rater.runtime.settings import HttpSettings
from rater.web.server import serve_http
from rater.web.tokens import Tokens
from tests.support.runtimes import make_settings
from tests.support.waiting import eventually


class Reply(NamedTuple):
    status: int
    body: Any
    headers: Any

    @property
    def fault(self):
        return self.status, self.body.get("field")


class Client:
    def __init__(self, http, url, runtime):
        self.http, self.url, self.runtime = http, url, runtime
        self.tokens = Tokens(runtime.settings.data_dir)
        self.token = self.tokens.first_path.read_text().strip()

    async def __call__(self, method, path, body=None, *, token=None, headers=None, data=None, **query):
        """A path with no leading slash is one of the API. An empty token sends none."""
        token = self.token if token is None else token
        headers = ({"Authorization": f"Bearer {token}"} if token else {}) | (headers or {})
        url = f"{self.url}{path}" if path.startswith("/") else f"{self.url}/api/v1/{path}"
        async with self.http.request(method, url, json=body, data=data, params=query, headers=headers) as got:
            readers = {"application/json": got.json, "application/pdf": got.read}
            content = await readers.get(got.content_type, got.text)()
            return Reply(got.status, content, got.headers)

    async def ok(self, method, path, body=None, **more):
        reply = await self(method, path, body, **more)
        assert reply.status < 300, reply.body
        return reply.body

    async def get(self, path, **query):
        return await self.ok("GET", path, **query)

    async def post(self, path, **body):
        return await self.ok("POST", path, body)

    async def add_account(self, name="acme", plan="allbest/per-minute", credit=None, **terms):
        """With `credit`, a prepaid one."""
        await self.post(
            "accounts", name=name, plan=plan, prepaid=bool(credit), **{"start": "2026-01-01"} | terms
        )
        if credit:
            await self.post(f"accounts/{name}/topups", amount=credit, reference="first")

    async def use(self, *records):
        """Charge usage, by default a minute to a Dutch mobile, and archive it."""
        usual = {"account": "acme", "start": "2026-03-17T12:00:00Z", "number": "0612345678", "quantity": 60}
        results = (await self.post("usage", records=[usual | record for record in records]))["results"]
        await self.runtime.exporter.drain()
        return results

    async def balance(self, name="acme"):
        return (await self.get(f"accounts/{name}"))["balance"]


def _settings(folder, **tables):
    tables.setdefault("http", HttpSettings(listen="127.0.0.1:0"))
    return make_settings(folder, tariffs_dir=folder / "tariffs", **tables)


def _http():
    return aiohttp.ClientSession(
        cookie_jar=aiohttp.CookieJar(unsafe=True), connector=aiohttp.TCPConnector(limit=0)
    )


@asynccontextmanager
async def serving(folder, **tables):
    """The server alone, with no switch and no exporter."""
    async with (
        Runtime.open(_settings(folder, **tables)) as runtime,
        serve_http(runtime, Daemon(runtime)) as url,
        _http() as http,
    ):
        yield Client(http, url, runtime)


@asynccontextmanager
async def serving_calls(folder):
    """The whole daemon; gives the client and the simulated Asterisk."""
    pbx = SimulatedAsterisk()
    await pbx.start()
    try:
        async with Runtime.open(_settings(folder, switch=[pbx.settings()])) as runtime:
            daemon = Daemon(runtime)
            async with daemon.running(), _http() as http:
                await eventually(lambda: not daemon.not_ready(), "the switch to connect")
                yield Client(http, daemon.url, runtime), pbx
    finally:
        await pbx.stop()
