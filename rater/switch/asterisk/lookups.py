"""Variables that a live Asterisk is asked for, where no event has the answer.

Each question counts in `Channel.lookups`, and a report that depends on it waits for the reply.
"""

import asyncio
import logging
from collections.abc import Callable
from functools import partial
from itertools import count

from rater.switch.asterisk.channels import Channel
from rater.switch.asterisk.commands import Commands
from rater.switch.asterisk.connection import AmiProtocol, Session
from rater.switch.asterisk.dialplan import PROBE
from rater.switch.asterisk.messages import field
from rater.switch.asterisk.names import same_number, uri_number
from rater.switch.asterisk.pickup import EMERGENCY, MARKS, TO_HEADER, was_passed
from rater.switch.asterisk.sources import find_source
from rater.switch.asterisk.tracker import LOOKUP_ID, Tracker
from rater.switch.asterisk.waiting import RACE_SECONDS
from rater.switch.pauses import WHOLE_DIGITS

log = logging.getLogger(__name__)

_MOST_UNANSWERED = 10_000
# With these, a trunk that redirects gives a new channel, and with it an event.
_SEEN_REDIRECTS = ("user", "uri_core")


async def probe(session: Session) -> bool:
    """Whether the switch keeps and tells variables. If the dialplan's events reach us, so does one now."""
    await session.ask("Setvar", Variable=PROBE, Value="yes")
    return bool((await session.ask("Getvar", Variable=PROBE)).value == "yes")


class Lookups:
    """Lives as long as one session. It is the tracker's `Live`."""

    def __init__(
        self, protocol: AmiProtocol, tracker: Tracker, commands: Commands, has_snippet: bool
    ) -> None:
        self.has_variables = False  # until the switch has shown that it keeps and tells them
        self._protocol = protocol
        self._tracker = tracker
        self._commands = commands
        self._has_snippet = has_snippet
        self._serials = count()
        self._asked: dict[str, tuple[Channel, Callable[[str], None]]] = {}
        self._settings: dict[str, str] = {}  # of endpoints, by the function that reads them
        self._doubted: list[Channel] = []
        self._warned: set[str] = set()

    def forget_settings(self) -> None:
        # Asterisk 16 cannot tell a redirect_method, and logs a warning each time that it is asked.
        self._settings = {
            function: "" for function, value in self._settings.items() if not value and "redirect" in function
        }

    def replied(self, reply: str) -> None:
        if not self._asked or "\nEventList: start" in reply:
            return
        if asked := self._asked.pop(field(reply, "\nActionID: "), None):
            channel, read = asked
            channel.lookups -= 1
            read(reply)
            self._tracker.waiting.release_ready()

    def close(self) -> None:
        for channel, _ in self._asked.values():
            channel.lookups -= 1
        self._asked.clear()
        self._doubted.clear()

    def find_called_number(self, channel: Channel, routed_to: str = "") -> None:
        """To can also name the number that diverted a call to ours, so the dialplan has the last word."""

        def read(reply: str) -> None:
            number = uri_number(field(reply, "\nValue: "))
            if same_number(number, routed_to) if routed_to else len(number) >= WHOLE_DIGITS:
                channel.number, channel.routed = number, True

        if variable := TO_HEADER.get(channel.technology):
            self._ask(channel, f"Getvar\r\nChannel: {channel.name}\r\nVariable: {variable}", read)

    def find_emergency(self, dialler: Channel) -> None:
        """Behind release 1's event filter, only variables tell why a call went out without a question."""
        if self._tracker.dialplan.is_heard or dialler.just_asked or not self._has_snippet:
            return
        for channel in {dialler, find_source(dialler).channel or dialler}:
            action = f"Status\r\nChannel: {channel.name}\r\nVariables: {MARKS}"
            self._ask(channel, action, partial(_read_marks, channel))

    def find_extension_code(self, channel: Channel) -> None:
        extension = channel.extension

        def read(code: str) -> None:
            if channel.extension == extension:
                channel.extension_code = code

        function = "SIPPEER" if channel.technology == "SIP" else "PJSIP_ENDPOINT"
        self._setting(channel, f"{function}({extension},accountcode)", read)

    def find_redirect(self, channel: Channel) -> None:
        """With redirect_method = uri_pjsip, only the Contact of the answer shows where a call ended up."""
        leg, dialling = channel.leg, channel.dialling
        method = self._settings.get(_redirect_method(channel), "")
        if not (leg and dialling) or channel.technology != "PJSIP" or method in _SEEN_REDIRECTS:
            return

        def read(reply: str) -> None:
            sent, number = leg.parties.number, dialling.number(uri_number(field(reply, "\nValue: ")))
            # A Contact can hold any digits. Unless we know that the trunk may redirect, they must fit well.
            fits = bool(method) or (len(number), number[:1]) == (len(sent), sent[:1])
            if fits and len(number) >= WHOLE_DIGITS and not same_number(number, sent) and not leg.answered_us:
                leg.parties = leg.parties.but(number=number)

        self._ask(channel, f"Getvar\r\nChannel: {channel.name}\r\nVariable: CHANNEL(pjsip,target_uri)", read)

    def dialled_out(self, channel: Channel, dialler: Channel | None) -> None:
        if channel.leg and channel.leg.parties.emergency:
            self._set(channel, EMERGENCY, channel.id)  # for whoever picks the leg up
        elif channel.dialling and dialler and dialler.wants_note:
            self._set(channel, "CHANNEL(hangup_handler_push)", "rater-note,s,1")
        if channel.dialling and channel.technology == "PJSIP":
            self._setting(channel, _redirect_method(channel), partial(self._warn_of_redirects, channel))

    def _warn_of_redirects(self, trunk: Channel, method: str) -> None:
        if method == "uri_pjsip" and trunk.endpoint not in self._warned:
            self._warned.add(trunk.endpoint)
            log.warning(
                "a call that this trunk redirects may be priced wrongly; set redirect_method = uri_core",
                extra={"switch": self._tracker.reports.switch, "trunk": trunk.endpoint},
            )

    def emergency_answered(self, dialler: Channel) -> None:
        self._set(dialler, f"__{EMERGENCY}", "")  # or its next call would inherit the mark

    def doubt_timer(self, channel: Channel) -> None:
        if not self._doubted:
            asyncio.get_running_loop().call_later(RACE_SECONDS, self._repeat_timers, 0)
        self._doubted.append(channel)
        if channel.spared_for:
            self._commands.repeat_deadline(channel)

    def _repeat_timers(self, old: int) -> None:
        """Those doubted in the last moment get a second turn, as their change may still be to come."""
        for channel in self._doubted:
            self._commands.repeat_deadline(channel)
        self._doubted = self._doubted[old or 1 :]
        if self._doubted:
            asyncio.get_running_loop().call_later(RACE_SECONDS, self._repeat_timers, len(self._doubted))

    def _setting(self, channel: Channel, function: str, read: Callable[[str], None]) -> None:
        def remember(reply: str) -> None:
            value = self._settings[function] = field(reply, "\nValue: ")
            read(value)

        if function in self._settings:
            read(self._settings[function])
        else:
            self._ask(channel, f"Getvar\r\nVariable: {function}", remember)

    def _ask(self, channel: Channel, action: str, read: Callable[[str], None]) -> None:
        if self.has_variables and len(self._asked) < _MOST_UNANSWERED:
            action_id = f"{LOOKUP_ID}{next(self._serials)}"
            channel.lookups += 1
            self._asked[action_id] = (channel, read)
            self._protocol.write(f"Action: {action}\r\nActionID: {action_id}\r\n\r\n")

    def _set(self, channel: Channel, variable: str, value: str) -> None:
        if self.has_variables and "\n" not in value:
            self._protocol.write(
                f"Action: Setvar\r\nChannel: {channel.name}\r\nVariable: {variable}\r\nValue: {value}\r\n\r\n"
            )


def _redirect_method(channel: Channel) -> str:
    return f"PJSIP_ENDPOINT({channel.endpoint},redirect_method)"


def _read_marks(channel: Channel, row: str) -> None:
    channel.emergency = was_passed(row)
