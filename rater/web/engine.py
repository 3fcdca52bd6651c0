"""What the web server needs of the running daemon."""

from typing import Protocol

from rater.switch.legs import Switch


class Engine(Protocol):
    @property
    def switches(self) -> dict[str, Switch]: ...

    def not_ready(self) -> list[str]:
        """Why calls cannot be charged now; empty when they can."""

    async def metrics_text(self) -> bytes: ...

    def hang_up(self, call_id: str) -> bool:
        """False if this daemon has no such call."""
