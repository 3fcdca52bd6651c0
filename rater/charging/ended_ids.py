"""On a watched switch a dialler may choose a leg's id, and choose it again. That is then a new call."""

from rater.switch.legs import Leg

_ENDED_IDS = 25_000


class EndedIds:
    """When the latest calls ended."""

    def __init__(self) -> None:
        self._newer: dict[str, int] = {}
        self._older: dict[str, int] = {}

    def add(self, call: str, ended_us: int) -> None:
        if len(self._newer) >= _ENDED_IDS:
            self._newer, self._older = {}, self._newer
        self._newer[call] = ended_us

    def is_used(self, call: str, leg: Leg) -> bool:
        ended_us = self._newer.get(call) or self._older.get(call)
        return (
            ended_us is not None
            and not leg.picked_up
            and leg.dialled_us >= ended_us
            and leg.ended_us != ended_us
        )
