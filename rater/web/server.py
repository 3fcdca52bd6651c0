"""The HTTP server: health, metrics, the API and the console."""

import logging
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import cache

from aiohttp import web
from aiohttp.http import HttpProcessingError
from prometheus_client import CONTENT_TYPE_LATEST

from rater.errors import RaterError
from rater.machine.hosts import host_port
from rater.runtime.runtime import Runtime
from rater.switch.listener import describe as describe_failure
from rater.switch.settings import split_listen
from rater.web.access import Access
from rater.web.api import ROUTES
from rater.web.engine import Engine
from rater.web.openapi import describe
from rater.web.pages import page_routes
from rater.web.reading import MAX_BODY_BYTES
from rater.web.replies import explain_errors, json_reply
from rater.web.routes import PREFIX, Desk
from rater.web.tokens import Tokens

log = logging.getLogger(__name__)

_STOP_SECONDS = 2
_HEADERS = {
    # Trusted types make the browser refuse to turn any string into markup.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
    "Server": "rater",
}


@asynccontextmanager
async def serve_http(runtime: Runtime, engine: Engine) -> AsyncIterator[str]:
    """Gives the URL that it serves on."""
    tokens = Tokens(runtime.settings.data_dir)
    if tokens.make_first():
        log.info("made the first admin token", extra={"file": str(tokens.first_path)})
    desk = Desk(runtime, engine)
    runtime.directory.names.index_parts()
    log.addFilter(_is_our_fault)
    http = runtime.settings.http
    async with AsyncExitStack() as stack:
        stack.push_async_callback(desk.close)
        app = _application(desk, Access(tokens, runtime.directory))
        url = await stack.enter_async_context(_listening(app, "listen", http.listen))
        if http.customer_listen:
            app = _customer_application(desk, Access(tokens, runtime.directory, only_customers=True))
            own = await stack.enter_async_context(_listening(app, "customer_listen", http.customer_listen))
            log.info("serving the customer's page", extra={"url": own})
        yield url


@asynccontextmanager
async def _listening(app: web.Application, key: str, listen: str) -> AsyncIterator[str]:
    runner = web.AppRunner(app, access_log=None, logger=log, shutdown_timeout=_STOP_SECONDS)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, *split_listen(listen)).start()
        except OSError as error:
            raise RaterError(
                f"[http] {key}: {listen} cannot be used ({describe_failure(error)}). "
                "Is another rater running? Otherwise choose another port."
            ) from None
        yield f"http://{host_port(*runner.addresses[0][:2])}"
    finally:
        await runner.cleanup()


def _application(desk: Desk, access: Access) -> web.Application:
    engine = desk.engine
    description = cache(lambda: describe(ROUTES))

    async def metrics(request: web.Request) -> web.Response:
        return web.Response(body=await engine.metrics_text(), headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def healthz(request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(request: web.Request) -> web.Response:
        # The reasons name hosts, users and paths, so they are for those who have a token.
        if engine.not_ready():
            return web.Response(text=f"not ready: the log and {PREFIX}/status say why\n", status=503)
        return web.Response(text="ready\n")

    async def openapi(request: web.Request) -> web.Response:
        access.holder(request)
        return json_reply(await desk.lookups.run(description))

    return _with_login(
        access,
        web.get("/metrics", metrics),
        web.get("/healthz", healthz),
        web.get("/readyz", readyz),
        web.get(f"{PREFIX}/openapi.json", openapi),
        *(route.bind(desk, access) for route in ROUTES),
        *page_routes(),
    )


def _customer_application(desk: Desk, access: Access) -> web.Application:
    """For an address that customers can reach, which must not have /metrics."""
    routes = (route.bind(desk, access) for route in ROUTES if route.for_customers)
    return _with_login(access, *routes, *page_routes(home="customer"))


def _with_login(access: Access, *routes: web.RouteDef) -> web.Application:
    app = web.Application(middlewares=[explain_errors], client_max_size=MAX_BODY_BYTES)
    app.on_response_prepare.append(_add_headers)
    app.add_routes(
        [
            web.get("/session", access.show_session),
            web.post("/session", access.log_in),
            web.delete("/session", access.log_out),
            *routes,
        ]
    )
    return app


async def _add_headers(request: web.Request, reply: web.StreamResponse) -> None:
    own_policy = reply.headers.get("Content-Security-Policy")
    reply.headers.update(_HEADERS)
    if own_policy:
        reply.headers["Content-Security-Policy"] = own_policy


def _is_our_fault(record: logging.LogRecord) -> bool:
    """aiohttp logs a malformed request with a quote from it, which may hold a token."""
    return not (
        record.exc_info and isinstance(record.exc_info[1], HttpProcessingError | web.RequestPayloadError)
    )
