"""The console's files. They hold no data, so they need no token."""

from pathlib import Path

from aiohttp import web

_FOLDER = Path(__file__).parent / "console"
_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}


def page_routes() -> list[web.RouteDef]:
    return [
        _route("/" if path.name == "index.html" else f"/console/{path.name}", path)
        for path in _FOLDER.iterdir()
        if path.suffix in _MEDIA_TYPES
    ]


def _route(address: str, path: Path) -> web.RouteDef:
    content = path.read_bytes()

    async def serve(request: web.Request) -> web.Response:
        return web.Response(body=content, content_type=_MEDIA_TYPES[path.suffix], charset="utf-8")

    return web.get(address, serve)
