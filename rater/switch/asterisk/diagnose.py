"""What `rater doctor` checks on an Asterisk. It touches no call, and sets only the variable RATER_PROBE."""

import asyncio

from rater.switch.asterisk.connection import LinkError, Session, open_session
from rater.switch.asterisk.dialplan import PROBE
from rater.switch.asterisk.lookups import probe
from rater.switch.asterisk.messages import field, realign
from rater.switch.asterisk.names import split_channel
from rater.switch.clock import SwitchClock
from rater.switch.findings import Finding, clock_finding, trunks_finding, unchecked
from rater.switch.settings import SwitchSettings
from rater.switch.trunks import Trunks

_NEEDED = ("Status", "Getvar", "Setvar", "AbsoluteTimeout", "Hangup")
_ENDPOINT_LISTS = {"PJSIPShowEndpoints": "PJSIP", "SIPpeers": "SIP", "IAXpeerlist": "IAX2"}
_LISTEN_SECONDS = 0.5
_MOST_MESSAGES = 100_000
_UNSEEN = "no call was made just now; `rater run` checks it on the first call"


async def diagnose(settings: SwitchSettings) -> list[Finding]:
    heard: list[str] = []

    def receive(messages: list[str]) -> list[str]:
        messages = [realign(message) for message in messages]
        heard.extend(messages[: _MOST_MESSAGES - len(heard)])
        return messages

    clock = SwitchClock()
    try:
        async with open_session(settings, clock, receive) as session:
            for _ in range(3):
                await session.ping()
            actions = await session.ask("ListCommands")
            endpoints = await _endpoints(session, heard)
            read = await _setting(session, settings.username, "read")
            timestamps = await _setting(session, "general", "timestampevents")
            readable = bool(await _setting(session, "general", "enabled"))
            can_probe = await probe(session)
            snippet = await _snippet(session)
            await asyncio.sleep(_LISTEN_SECONDS)
    except LinkError as error:
        what, _, mend = str(error).partition(". ")
        return [
            Finding("login", False, what.rstrip("."), mend or "Check that Asterisk runs, and the network.")
        ]

    events = [m for m in heard if "\nPrivilege: call," in m and "\nActionID: " not in m]
    return [
        Finding("login", True, f"logged in to {settings.address} as {settings.username}"),
        _commands_finding(settings, [action for action in _NEEDED if action not in actions]),
        _events_finding(settings, events, read),
        *([_filter_finding(heard)] if can_probe else []),
        *([_snippet_finding(snippet)] if snippet else []),
        _timestamps_finding(events, timestamps if readable else None),
        clock_finding(clock.drift_us),
        _trunks_finding(settings, endpoints, heard),
    ]


async def _setting(session: Session, section: str, key: str) -> str:
    """A line of manager.conf, which AMI shows only through func_config. Empty where that is not loaded."""
    reply = await session.ask("Getvar", Variable=f"AST_CONFIG(manager.conf,{section},{key})")
    return str(reply.value).lower()


async def _endpoints(session: Session, heard: list[str]) -> list[tuple[str, str]] | None:
    """Every endpoint, or None if we may not list them."""
    endpoints = None
    for action, technology in _ENDPOINT_LISTS.items():
        start = len(heard)
        if (await session.ask(action, as_list=True)).success:
            names = [field(row, "\nObjectName: ") for row in heard[start:]]
            endpoints = [*(endpoints or []), *((name, technology) for name in names if name)]
    # Those need write = system. This one does not, but lacks some endpoints that never had a call.
    start = len(heard)
    if (await session.ask("DeviceStateList", as_list=True)).success:
        devices = [field(row, "\nDevice: ").partition("/") for row in heard[start:]]
        found = [(name, kind) for kind, _, name in devices if kind in _ENDPOINT_LISTS.values()]
        endpoints = [*(endpoints or []), *found] if found else endpoints
    await session.ask("Status", as_list=True)
    return endpoints


async def _snippet(session: Session) -> str:
    """Its version, old or current. Empty if there is none, or func_dialplan is not loaded."""
    for context, version in (("rater-note", "current"), ("rater-ask", "old")):
        if (await session.ask("Getvar", Variable=f"DIALPLAN_EXISTS({context})")).value == "1":
            return version
    return ""


def _filter_finding(heard: list[str]) -> Finding:
    if any(event.startswith("Event: VarSet") and f"\nVariable: {PROBE}\r" in event for event in heard):
        return Finding("event filter", True, "lets the dialplan's events through")
    mend = (
        "Take the `read` and `eventfilter` lines from `rater init --show manager.conf`. Calls are then timed "
        "from the trunk's own answer to its own end, whatever Dial options or hangup handlers run, and "
        "pages, conferences and FreePBX forwards find their payer."
    )
    return Finding("event filter", True, "lets no dialplan events through, as in release 1", mend)


def _snippet_finding(version: str) -> Finding:
    if version == "current":
        return Finding("snippet", True, "rater.conf is up to date")
    mend = (
        "Replace it with `rater init --show rater.conf`, and freepbx.conf likewise; keep your settings "
        "and emergency numbers. Calls that end while rater is down are then charged in full, incoming calls "
        "can ask first, and a T extension cannot outlast the credit."
    )
    return Finding("snippet", True, "rater.conf is release 1's", mend)


def _commands_finding(settings: SwitchSettings, missing: list[str]) -> Finding:
    if not missing:
        return Finding("permissions", True, "may list, time and end calls")
    mend = f"Give [{settings.username}] write = call in manager.conf, then run `manager reload`."
    return Finding("permissions", False, f"may not use {', '.join(missing)}", mend)


def _events_finding(settings: SwitchSettings, events: list[str], read: str) -> Finding:
    if events or {"call", "all"} & {word.strip() for word in read.split(",")}:
        return Finding("events", True, "may read call events")
    if not read:
        return unchecked("events", _UNSEEN)
    mend = f"Give [{settings.username}] read = call,dialplan in manager.conf, then run `manager reload`."
    return Finding("events", False, f"may read only {read}", mend)


def _timestamps_finding(events: list[str], setting: str | None) -> Finding:
    if not events and setting is None:
        return unchecked("timestamps", _UNSEEN)
    if "\nTimestamp: " in events[0] if events else setting in ("yes", "true", "y", "t", "1", "on"):
        return Finding("timestamps", True, "events carry the switch's time")
    mend = "Set timestampevents = yes under [general] in manager.conf, then run `manager reload`."
    return Finding("timestamps", False, "events have no timestamps", mend)


def _trunks_finding(
    settings: SwitchSettings, endpoints: list[tuple[str, str]] | None, heard: list[str]
) -> Finding:
    # DAHDI has spans and groups, which no list of endpoints shows.
    patterns = [pattern for pattern in Trunks(settings).patterns if not pattern.upper().startswith("DAHDI/")]
    if not patterns:
        return unchecked("trunks", "DAHDI trunks cannot be listed")
    in_use = [split_channel(name)[::-1] for row in heard if (name := field(row, "\nChannel: "))]
    finding = trunks_finding(patterns, [*(endpoints or []), *in_use])
    if finding.ok or endpoints is not None:
        return finding
    return unchecked("trunks", f"[{settings.username}] may not list endpoints")
