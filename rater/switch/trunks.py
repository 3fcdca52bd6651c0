"""Which endpoints are trunks, and how each trunk wants its numbers written."""

from fnmatch import fnmatchcase
from functools import lru_cache

import msgspec

from rater.switch.settings import SwitchSettings

# The shortest international numbers have seven digits; the longest short codes (116 111) have six.
_SHORTEST_E164 = 7
_SHORTEST_CODE = 3


class Dialling(msgspec.Struct, frozen=True, gc=False):
    """How numbers are sent to one trunk."""

    e164: bool
    technical_prefix: str

    def number(self, sent: str) -> str:
        """The number in a form that a tariff reads."""
        prefix = self.technical_prefix
        # With the prefix 9, a bare 911 is still 911.
        if prefix and sent.startswith(prefix) and len(sent) - len(prefix) >= _SHORTEST_CODE:
            sent = sent[len(prefix) :]
        return self.caller(sent)

    def caller(self, sent: str) -> str:
        """A caller id, which follows the trunk's format but never has its prefix."""
        if self.e164 and len(sent) >= _SHORTEST_E164 and sent.isdigit() and sent[0] != "0":
            return "+" + sent
        return sent


class Trunks:
    def __init__(self, settings: SwitchSettings) -> None:
        self._settings = settings
        self.patterns = [*settings.trunks, *(trunk.name for trunk in settings.trunk)]
        self.default = Dialling(settings.number_format == "e164", settings.technical_prefix)
        self.find = lru_cache(maxsize=65_536)(self._find)

    def _find(self, name: str, technology: str = "") -> Dialling | None:
        """The trunk's way of dialling, or None if `name` is no trunk.

        Patterns ignore case, and may name the technology too, as in `DAHDI/*`.
        """
        for trunk in self._settings.trunk:
            if matches(trunk.name, name, technology):
                number_format = trunk.number_format or self._settings.number_format
                prefix = trunk.technical_prefix
                return Dialling(
                    number_format == "e164", self._settings.technical_prefix if prefix is None else prefix
                )
        if any(matches(pattern, name, technology) for pattern in self._settings.trunks):
            return self.default
        return None


def matches(pattern: str, name: str, technology: str = "") -> bool:
    subject = f"{technology}/{name}" if "/" in pattern else name
    return bool(name) and fnmatchcase(subject.lower(), pattern.lower())
