"""What `rater doctor` can tell of how FreeSWITCH was started, and of the snippet that it has."""

import os
from pathlib import Path

from rater.switch.clock import monotonic_us
from rater.switch.findings import Finding, unchecked
from rater.switch.freeswitch.link import Link

_SNIPPET_MARK = "rater_snippet"  # a global variable that the snippet sets
_GAINS = (
    "emergency routes (pass), asking about incoming calls (ask-in), true seconds after an outage, a first "
    "timer for carriers with no gateway, and the next desk ringing after a refused forward"
)
_PRIORITY = "Start FreeSWITCH with -rp in place of -np or -lp. In a container it also needs CAP_SYS_NICE."
_PROBE_BYTES = 128  # as long as a timer's command
_SLOW_US = 100_000


async def check_snippet(link: Link) -> Finding:
    path = f"{await _variable(link, 'conf_dir')}/rater.xml"
    if (await link.ask(f"api file_exists {path}")).text == "false":
        mend = "To refuse calls before they are dialled, save `rater init --show rater.xml` there."
        return Finding("snippet", True, f"there is no {path}", mend)
    text = _read(path) if await _local_process(link) else ""
    if _SNIPPET_MARK in text if text else await _variable(link, _SNIPPET_MARK):
        return Finding("snippet", True, "rater.xml is up to date")
    detail = "rater.xml is from release 1" + (
        "" if text else ", or no call has used it since the switch started"
    )
    mend = f"Release 1's still works. Replace it with `rater init --show rater.xml` to gain {_GAINS}."
    return Finding("snippet", True, detail, mend)


async def check_priority(link: Link) -> Finding:
    """A low one shows in the process, if that is on this machine; else only while the machine is busy."""
    took_us = min([await _time_to_read(link) for _ in range(3)])
    if took_us > _SLOW_US:
        detail = (
            f"FreeSWITCH has a low priority on a busy machine: it takes {took_us // 1000} ms to read a timer"
        )
        return Finding("priority", True, detail, _PRIORITY)
    pid = await _local_process(link)
    try:
        is_high = pid and (
            os.sched_getscheduler(pid) in (os.SCHED_FIFO, os.SCHED_RR)
            or os.getpriority(os.PRIO_PROCESS, pid) < 0
        )
    except OSError:
        pid = 0
    if not pid:
        return unchecked("priority", "its process is not on this machine; it reads commands fast enough now")
    if is_high:
        return Finding("priority", True, "FreeSWITCH runs ahead of other programs")
    detail = "FreeSWITCH has a low priority, so its timers are renewed slowly when the machine is busy"
    return Finding("priority", True, detail, _PRIORITY)


async def _time_to_read(link: Link) -> int:
    """How much longer a long command takes than a short one, which leaves the network out."""
    began_us = monotonic_us()
    await link.ask("api echo x")
    between_us = monotonic_us()
    await link.ask(f"api echo {'x' * _PROBE_BYTES}")
    return monotonic_us() - between_us - (between_us - began_us)


async def _local_process(link: Link) -> int:
    """FreeSWITCH's process id, or 0 if it runs elsewhere."""
    if await _variable(link, "hostname") != os.uname().nodename:
        return 0
    pid = _read(f"{await _variable(link, 'run_dir')}/freeswitch.pid").strip()
    return int(pid) if pid.isdecimal() and _read(f"/proc/{pid}/comm").strip() == "freeswitch" else 0


async def _variable(link: Link, name: str) -> str:
    reply = await link.ask(f"api global_getvar {name}")
    return "" if reply.failed else reply.text.partition("\n")[0]


def _read(path: str) -> str:
    try:
        return Path(path).read_text(errors="replace")
    except (OSError, ValueError):
        return ""
