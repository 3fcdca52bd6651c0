"""The HTTP server."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST

from rater.errors import RaterError
from rater.office.office import Office
from rater.web.engine import Engine


@asynccontextmanager
async def serve_http(office: Office, engine: Engine) -> AsyncIterator[str]:
    """Gives the URL that it serves on."""

    async def metrics(request: web.Request) -> web.Response:
        return web.Response(body=await engine.metrics_text(), headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def healthz(request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(request: web.Request) -> web.Response:
        problems = engine.not_ready()
        return web.Response(text="\n".join(problems or ["ready"]) + "\n", status=503 if problems else 200)

    app = web.Application()
    app.add_routes([web.get("/metrics", metrics), web.get("/healthz", healthz), web.get("/readyz", readyz)])
    runner = web.AppRunner(app, access_log=None)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, *office.settings.http.address).start()
        except OSError as error:
            raise RaterError(
                f"[http] listen: {office.settings.http.listen} cannot be used ({error.strerror}). "
                "Is another rater running? Otherwise choose another port."
            ) from None
        host, port = runner.addresses[0][:2]
        yield f"http://{host}:{port}"
    finally:
        await runner.cleanup()
