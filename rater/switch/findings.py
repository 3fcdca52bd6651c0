"""What `rater doctor` learns about a switch."""

from collections.abc import Iterable

import msgspec

from rater.switch.trunks import matches
from rater.tariff.wording import some
from rater.units.times import SECOND_US

# Lengths are by the switch's clock alone, but time bands and billing days need the true time.
_MOST_DRIFT_US = 2 * SECOND_US
_MOST_NAMES = 12


class Finding(msgspec.Struct, frozen=True):
    check: str  # such as "login" or "clock"
    ok: bool
    detail: str
    mend: str = ""  # what to do; if `ok`, this makes it a warning
    checked: bool = True


def unchecked(check: str, reason: str) -> Finding:
    return Finding(check, True, f"not checked, as {reason}", checked=False)


def clock_finding(drift_us: int) -> Finding:
    detail = f"the switch's clock is {drift_us / SECOND_US:+.3f} s from this machine's"
    if abs(drift_us) <= _MOST_DRIFT_US:
        return Finding("clock", True, detail)
    return Finding("clock", False, detail, "Run NTP on both machines.")


def trunks_finding(patterns: Iterable[str], endpoints: Iterable[tuple[str, str]]) -> Finding:
    """`endpoints` are the switch's (name, technology) pairs."""
    endpoints = sorted(set(endpoints))
    found = {
        pattern: [name for name, kind in endpoints if matches(pattern, name, kind)] for pattern in patterns
    }
    if idle := [pattern for pattern, names in found.items() if not names]:
        # Phones are mostly named by number, so the likely trunks are shown first.
        known = some(sorted((name for name, _ in endpoints), key=str.isdigit), _MOST_NAMES)
        return Finding(
            "trunks",
            False,
            f"nothing matches {some(idle, _MOST_NAMES)}; the switch has {known or 'no endpoints'}",
            "Put the names of your trunks in `trunks`. Any other is taken for a phone.",
        )
    trunks = sorted({name for names in found.values() for name in names})
    return Finding("trunks", True, some(trunks, _MOST_NAMES))
