"""Reports that are held back for a moment.

Threads of Asterisk race, so a leg can be dialled just before the event that says who pays for it. Its
report waits until that comes, or the leg's own next event, or until a live connection gives up on it.
"""

from collections.abc import Callable, Iterable

import msgspec

# How long to wait for an event that another thread of Asterisk may be about to send.
RACE_SECONDS = 0.25
_MOST_WAITING = 1000


class Report(msgspec.Struct, frozen=True):
    channel_id: str
    dialler_id: str
    make: Callable[[], object]
    is_ready: Callable[[], bool] | None  # None if only an event of the channel's own will do


class Waiting(dict[str, Report]):
    """By channel id, oldest first."""

    def add(
        self,
        channel_id: str,
        make: Callable[[], object],
        is_ready: Callable[[], bool] | None = None,
        dialler_id: str = "",
    ) -> None:
        if (is_ready and is_ready()) or len(self) >= _MOST_WAITING:
            self.pop(channel_id, None)
            make()
        else:
            self[channel_id] = Report(channel_id, dialler_id, make, is_ready)

    def release(self, reports: Iterable[Report]) -> None:
        """Make those of these reports that still wait, with what we know."""
        for report in list(reports):
            if self.get(report.channel_id) is report:
                del self[report.channel_id]
                report.make()

    def release_ready(self) -> None:
        if self:
            self.release(report for report in self.values() if report.is_ready and report.is_ready())

    def release_about(self, channel_id: str) -> None:
        """A leg must be reported before anything else about it."""
        while report := self.pop(channel_id, None):
            report.make()

    def release_dialled_by(self, dialler_id: str) -> None:
        if self:
            self.release(report for report in self.values() if report.dialler_id == dialler_id)
