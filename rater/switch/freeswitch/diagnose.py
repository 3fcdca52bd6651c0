"""What `rater doctor` checks on a FreeSWITCH. It changes nothing there."""

import re

from rater.switch.clock import SwitchClock
from rater.switch.findings import Finding, clock_finding, trunks_finding
from rater.switch.freeswitch.installation import check_priority, check_snippet
from rater.switch.freeswitch.link import Link, LinkError, LoginError
from rater.switch.freeswitch.listing import NO_LIST
from rater.switch.freeswitch.routes import names_a_host
from rater.switch.settings import SwitchSettings
from rater.switch.trunks import Trunks

_GATEWAY = re.compile(r"<gateway>\s*<name>([^<]*)</name>")


async def diagnose(settings: SwitchSettings) -> list[Finding]:
    link, findings = Link(settings), []
    try:
        await link.open()
        version = await link.ask("api version")
        findings.append(Finding("login", True, f"{version.text[:80]} at {settings.address}"))
        await link.subscribe()
        findings.append(Finding("events", True, "subscription and filters accepted"))

        clock = SwitchClock()
        await link.read_clock(clock)
        findings.append(clock_finding(clock.drift_us))

        channels = await link.rows("channels")
        findings.append(
            _failure("channels", NO_LIST)
            if channels is None
            else Finding("channels", True, f"{len(channels)} up")
        )
        findings.append(await _check_timers(link))
        findings.append(await check_priority(link))
        findings += await _check_gateways(link, settings)
        if settings.authorise_listen:
            findings.append(await check_snippet(link))
    except LinkError as error:
        findings.append(_failure("login" if isinstance(error, LoginError) else "connection", str(error)))
    finally:
        link.close()
    return findings


async def _check_timers(link: Link) -> Finding:
    # With no arguments it schedules nothing, and gives its usage.
    reply = await link.ask("api sched_api")
    if "group_name" in reply.text:
        return Finding("timers", True, "sched_api is there")
    detail = f"sched_api answered {reply.text[:80]!r}, so calls are not cut if rater dies"
    return Finding("timers", False, detail, "Load mod_commands.")


async def _check_gateways(link: Link, settings: SwitchSettings) -> list[Finding]:
    gateways = _GATEWAY.findall((await link.ask("api sofia xmlstatus gateway")).text)
    trunks = Trunks(settings)
    # Carriers named by host have no gateway to find.
    patterns = [pattern for pattern in trunks.patterns if not names_a_host(pattern)]
    findings = [trunks_finding(patterns, [(name, "sofia") for name in gateways])] if patterns else []
    if left_out := sorted(name for name in gateways if trunks.find(name, "sofia") is None):
        detail = f"`trunks` leaves out {', '.join(left_out)}, so each outside call over them raises an alert"
        findings.append(Finding("other gateways", True, detail))
    return findings


def _failure(check: str, problem: str) -> Finding:
    detail, _, mend = problem.partition(". ")
    return Finding(check, False, detail, mend)
