"""A FreeSWITCH that tracks calls can bring them back after a crash, with `fsctl recover`."""

import re

from rater.switch.clock import monotonic_us
from rater.switch.freeswitch.link import Link
from rater.units.times import SECOND_US

RECOVERY_SECONDS = 60  # from the switch's start; its calls are not taken for lost before that
_TRACKS_CALLS = re.compile(
    r'name="track-calls"\s+value="(?:true|yes|on|enabled|active|allow|1)"', re.IGNORECASE
)


async def recovery_ends_us(link: Link) -> int:
    """Until when, by `monotonic_us`, calls from before the switch started may come back."""
    uptime = (await link.ask("api uptime s")).text
    if not uptime.isdecimal() or int(uptime) >= RECOVERY_SECONDS:
        return 0
    profiles = await link.ask("api xml_locate configuration configuration name sofia.conf")
    if not _TRACKS_CALLS.search(profiles.text):
        return 0
    return monotonic_us() + (RECOVERY_SECONDS - int(uptime)) * SECOND_US
