"""Asks the switch's directory about a user who forwards or transfers: their calls show no code."""

from collections.abc import Callable

from rater.switch.clock import monotonic_us
from rater.switch.freeswitch.frames import Reply
from rater.switch.freeswitch.link import Link, is_safe_id
from rater.switch.freeswitch.payers import NotYetError
from rater.units.times import SECOND_US

_KEPT_US = 5 * SECOND_US  # long enough for a question and the legs that follow it


class UserDirectory:
    def __init__(self, on_found: Callable[[str], None]) -> None:
        self._on_found = on_found
        self._link: Link | None = None
        self._found: dict[str, tuple[int, str | None]] = {}  # oldest first
        self.asked: set[str] = set()

    def use(self, link: Link | None) -> None:
        self._link = link
        self.asked.clear()

    def account_code(self, endpoint: str) -> str | None:
        while self._found and self._found[oldest := next(iter(self._found))][0] < monotonic_us() - _KEPT_US:
            del self._found[oldest]
        if endpoint in self._found:
            return self._found[endpoint][1]
        if self._link is None or not is_safe_id(endpoint):
            return None
        if endpoint not in self.asked:
            self._ask(self._link, endpoint)
        raise NotYetError(endpoint)

    def _ask(self, link: Link, endpoint: str) -> None:
        replies: list[str] = []

        def note(reply: Reply) -> None:
            replies.append("" if reply.failed or link.in_doubt else reply.text)
            if len(replies) == 2:
                user, code = replies
                self.asked.discard(endpoint)
                self._found[endpoint] = (monotonic_us(), code if user else None)
                self._on_found(endpoint)

        self.asked.add(endpoint)
        link.send(f"api user_data {endpoint} attr id", note)
        link.send(f"api user_data {endpoint} var accountcode", note)
