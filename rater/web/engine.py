"""What the web server needs of the running daemon."""

from typing import Protocol

from rater.charging.charger import Charger


class Engine(Protocol):
    @property
    def charger(self) -> Charger: ...

    def not_ready(self) -> list[str]:
        """Why calls cannot be charged now; empty when they can."""

    async def metrics_text(self) -> bytes: ...
