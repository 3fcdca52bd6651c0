"""The doctor's checks of what a running daemon serves."""

from collections.abc import AsyncIterator
from typing import NamedTuple

import aiohttp

from rater.machine.hosts import host_port
from rater.runtime.settings import Settings
from rater.setup.results import Result, passed, skipped, warned
from rater.switch.settings import split_listen
from rater.web.tokens import Tokens

_PATIENCE_SECONDS = 5
_STRANGER = "Another program may have the port; choose another in [http] {}."


class _Reply(NamedTuple):
    status: int
    text: str
    server: str


async def check_daemon(settings: Settings) -> AsyncIterator[Result]:
    if not (url := _url(settings.http.listen)):
        yield skipped("daemon", "not checked, as [http] listen names no port")
        return
    stranger = _STRANGER.format("listen")
    try:
        status, text, _ = await _get(f"{url}/readyz")
    except aiohttp.ClientConnectorError:
        yield warned("daemon", f"it is not running at {url}, so no calls are charged", "Start it: rater run")
    except (aiohttp.ClientError, TimeoutError):
        yield Result("daemon", "fail", f"{url} gives no proper answer", f"Restart the daemon. {stranger}")
    else:
        if (status, text) == (200, "ready"):
            yield passed("daemon", f"ready at {url}")
        elif status == 503 and text.startswith("not ready"):
            mend = "Its log says why. Restart it if you changed the settings."
            yield Result("daemon", "fail", f"it runs at {url}, and is not ready", mend)
        else:
            yield Result("daemon", "fail", f"what answers at {url} is not rater", stranger)


async def check_customer_page(settings: Settings) -> AsyncIterator[Result]:
    check, stranger = "customer page", _STRANGER.format("customer_listen")
    if not (url := _url(settings.http.customer_listen)):
        if settings.http.customer_listen:
            yield skipped(check, "not checked, as [http] customer_listen names no port")
        elif any(token.role == "customer" for token in Tokens(settings.data_dir).all()):
            detail = "customers have tokens, and the only address also serves /metrics, with your costs"
            yield warned(check, detail, "Set [http] customer_listen, and give customers that address.")
        return
    try:
        reply = await _get(f"{url}/healthz")  # which only the operator's address has
    except aiohttp.ClientConnectorError:
        yield warned(
            check, f"nothing answers at {url}", "Start the daemon, or restart it with these settings."
        )
    except (aiohttp.ClientError, TimeoutError):
        yield Result(check, "fail", f"{url} gives no proper answer", f"Restart the daemon. {stranger}")
    else:
        if reply.server != "rater":
            yield Result(check, "fail", f"what answers at {url} is not rater", stranger)
        elif reply.status != 404:
            mend = "Restart the daemon with these settings, or choose another port."
            yield Result(check, "fail", f"{url} is an operator's address, which serves /metrics", mend)
        else:
            yield passed(check, f"served at {url}")


def _url(listen: str) -> str:
    host, port = split_listen(listen) if listen else ("", 0)
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://{host_port(host, port)}" if port else ""


async def _get(url: str) -> _Reply:
    async with (
        aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(_PATIENCE_SECONDS)) as session,
        session.get(url, allow_redirects=False) as reply,
    ):
        text = " ".join((await reply.content.read(1000)).decode(errors="replace").split())
        return _Reply(reply.status, text, reply.headers.get("Server", ""))
