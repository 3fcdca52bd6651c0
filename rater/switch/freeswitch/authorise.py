"""Answers the dialplan's `socket` application, which asks whether a call may be made.

We read the channel, set the verdict in channel variables, and leave; the snippet acts on them. The mark
that lets the call through is set last, so a daemon that dies halfway counts as one that is down.
"""

import asyncio
import logging
import re
import socket
from collections.abc import Iterable

from rater.rating.parties import Action, Parties
from rater.switch.causes import CAUSE_NAMES
from rater.switch.freeswitch.events import Event, MalformedEventError, parse_plain
from rater.switch.freeswitch.frames import MOST_EVENT_BYTES
from rater.switch.freeswitch.payers import NotYetError
from rater.switch.freeswitch.tracker import Tracker
from rater.switch.legs import Authorise, CallRequest, Verdict
from rater.switch.listener import Listener, listen
from rater.switch.settings import SwitchSettings

log = logging.getLogger(__name__)

MOST_QUESTIONS = 4096  # at once
# Events mostly trail by 20 ms, but all stop for half a second when sofia starts its presence thread.
_PARENT_WAITS, _PARENT_WAIT_SECONDS = 50, 0.02


class Authoriser:
    def __init__(self, settings: SwitchSettings, tracker: Tracker, authorise: Authorise) -> None:
        self._settings = settings
        self._tracker = tracker
        self._authorise = authorise
        self._server: Listener | None = None
        self._conversations: set[asyncio.Task[None]] = set()

    async def start(self) -> None:
        if self._server is None and self._settings.authorise_listen:
            self._server = await listen(self._settings, self._accept)

    def close(self) -> None:
        if self._server is not None:
            self._server.close()
            self._server = None
        for conversation in self._conversations:
            conversation.cancel()

    def _accept(self, link: socket.socket) -> None:
        if len(self._conversations) >= MOST_QUESTIONS:
            link.close()
            return
        conversation = asyncio.create_task(self._converse(link))
        self._conversations.add(conversation)
        conversation.add_done_callback(self._conversations.discard)

    async def _converse(self, link: socket.socket) -> None:
        reader, writer = await asyncio.open_connection(sock=link, limit=MOST_EVENT_BYTES)
        try:
            async with asyncio.timeout(self._settings.timeout_seconds):
                writer.write(b"connect\n\n")
                channel = parse_plain(await reader.readuntil(b"\n\n"))
                if not channel.id:
                    raise MalformedEventError("no channel")
                parties = await self._parties(channel)
                request = CallRequest(switch=self._settings.name, origin=channel.id, parties=parties)
                writer.write(
                    _commands(await self._authorise(request), parties, self._settings.failover_causes)
                )
                # Closing with its replies unread would reset the connection, and lose our commands.
                while await reader.read(4096):
                    pass
        except (asyncio.IncompleteReadError, OSError):
            pass  # a health check, a caller who hung up, or a timeout
        except (MalformedEventError, asyncio.LimitOverrunError):
            log.warning("could not read a question from the dialplan", extra={"switch": self._settings.name})
        finally:
            writer.close()

    async def _parties(self, channel: Event) -> Parties:
        # The question can overtake the events that say who is behind a loopback or a redirect.
        for _ in range(_PARENT_WAITS):
            try:
                return self._tracker.parties_for(channel, patient=True)
            except NotYetError:
                await asyncio.sleep(_PARENT_WAIT_SECONDS)
        return self._tracker.parties_for(channel, patient=False)


def _commands(verdict: Verdict, parties: Parties, failover_causes: Iterable[int]) -> bytes:
    is_forward = parties.direction == "out" and parties.action not in ("", Action.DIALLED, Action.ORIGINATED)
    allowed = verdict.allowed and (verdict.grant_seconds is None or verdict.grant_seconds > 0)
    routing = {}
    if allowed and verdict.routes is not None:
        gateways = "|".join(f"sofia/gateway/{route.trunk}/{route.number}" for route in verdict.routes)
        # A gateway that is down or unknown is passed over, whatever the settings say.
        causes = ",".join(
            [*(CAUSE_NAMES[cause] for cause in failover_causes), "GATEWAY_DOWN", "INVALID_GATEWAY"]
        )
        routing = {"rater_routes": gateways or "error/NO_ROUTE_DESTINATION", "rater_stop_on": f"!{causes}"}
    variables = {
        **routing,
        "rater_reason": "" if allowed else re.sub(r"[^a-z-]", "", verdict.reason) or "no-credit",
        "rater_grant_seconds": verdict.grant_seconds if allowed else None,
        "rater_max_seconds": verdict.max_seconds if allowed else None,
        "rater_forward": "true" if is_forward and not allowed else None,
        "rater_status": "allowed" if allowed else "refused",
    }
    sets = (
        f"sendmsg\ncall-command: execute\nexecute-app-name: set\nexecute-app-arg: {name}={value}\n\n"
        for name, value in variables.items()
        if value not in (None, "")
    )
    return ("".join(sets) + "exit\n\n").encode()
