"""The files of the console and of the customer's page. They hold no data, so they need no token."""

from pathlib import Path

from aiohttp import web

_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}


def page_routes(home: str = "console") -> list[web.RouteDef]:
    """`home` is the folder whose page is at /."""
    here = Path(__file__).parent
    return [
        _route("/", here / home / "index.html"),
        _route("/customer", here / "customer" / "index.html"),
        *(
            _route(f"/{folder}/{path.name}", path)
            for folder in ("console", "customer")
            for path in (here / folder).iterdir()
            if path.suffix in _MEDIA_TYPES and path.name != "index.html"
        ),
    ]


def _route(address: str, path: Path) -> web.RouteDef:
    content = path.read_bytes()

    async def serve(request: web.Request) -> web.Response:
        return web.Response(body=content, content_type=_MEDIA_TYPES[path.suffix], charset="utf-8")

    return web.get(address, serve)
