"""Newexten and VarSet: the few steps of a dialplan that change who pays, or whether anyone does.

The event filter in manager.conf lets through these steps and no others.
"""

import re

from rater.rating.parties import Action
from rater.switch.asterisk.channel_table import ChannelTable
from rater.switch.asterisk.channels import Channel
from rater.switch.asterisk.messages import epoch_us, field
from rater.switch.asterisk.reports import Reports

PROBE = "RATER_PROBE"  # a global variable that we set, to see whether these events reach us

_SNIPPET = re.compile(r"\nContext: rater-(pass\r\nExten: s\r\nPriority: 1|ask\r\nExten: s\r\nPriority: 2)\r")
_STEP = re.compile(
    r"\nApplication: (?:ExecIf\r\nAppData: 1\?)?(Set|Goto|Page|Originate)(?:\r\nAppData: ?|\()([^\r]*)", re.I
)
_SETTING = re.compile(r"(__EXTTOCALL|_FMGRP|\w+\((?:accountcode|peeraccount|absolute)\))=(.*)")
_VARIABLE = re.compile(rf"\nVariable: (FORWARDERNAME|_*EMERGENCYROUTE|{PROBE})\r")
_TO_NUMBER = re.compile(r"(?:[^,]*,)?(\+?\d{6,}),")
_CONFERENCES = ("confbridge", "meetme", "conf")


class Dialplan:
    def __init__(self, table: ChannelTable, reports: Reports) -> None:
        self.is_heard = False
        self._table = table
        self._reports = reports

    def variable_set(self, event: str) -> None:
        found = _VARIABLE.search(event)
        if found is None:
            return
        if found[1] == PROBE:
            self.is_heard = True
        elif channel := self._table.channels.get(field(event, "\nUniqueid: ")):
            value = field(event, "\nValue: ")
            if found[1] != "FORWARDERNAME":
                channel.emergency = value == "YES"
            elif channel.pair and value:
                channel.pair.is_forward = True

    def stepped(self, event: str) -> None:
        found = _SNIPPET.search(event) or _STEP.search(event)
        channel = self._table.channels.get(field(event, "\nUniqueid: ")) if found else None
        if not (found and channel):
            return
        if found.re is _SNIPPET:
            # Release 1's question goes through rater-pass too, in its first step.
            channel.emergency = found[1].startswith("pass")
            channel.asking = not channel.emergency
            return
        application, data = found[1].lower(), found[2]
        if "\nApplication: ExecIf\r" in event:
            data = data.partition("):")[0].removesuffix(")")
        if application == "set":
            if setting := _SETTING.match(data):
                self._set(channel, setting[1], setting[2], event)
        elif application == "goto":
            if channel.inbound and not channel.routed and (number := _TO_NUMBER.match(data)):
                self._routed(channel, number[1])
        else:
            channel.code_now = field(event, "\nAccountCode: ")
            if application == "page":
                channel.paging = True
                self._table.held(channel, event)
            else:
                target, _, rest = data.partition(",")
                is_guest = any(word in rest.lower() for word in _CONFERENCES)
                action = Action.CONFERENCE if is_guest else Action.ORIGINATED
                self._table.expect_originate(
                    target, channel, action, epoch_us(field(event, "\nTimestamp: ") or "0")
                )

    def _set(self, channel: Channel, name: str, value: str, event: str) -> None:
        if name.endswith("(accountcode)"):
            channel.code_set, channel.code_now, channel.callers_code = True, value, None
        elif name.endswith("(peeraccount)"):
            channel.peer_code_set = True
        elif name.endswith("(absolute)"):
            self._reports.doubt_timer(channel)
        elif field(event, "\nContext: ") != "macro-dial":  # which names each member of a ring group
            self.calls_extension(channel, value, field(event, "\nAccountCode: "))

    def calls_extension(self, channel: Channel, extension: str, code: str) -> None:
        """FreePBX forwards on the caller's own channel, so the extension is noted before it is rung."""
        if extension.isalnum() and extension != channel.extension:
            channel.extension, channel.extension_code = extension, ""
            channel.code_now = channel.callers_code = code
            if self._reports.live:
                self._reports.live.find_extension_code(channel)

    def _routed(self, channel: Channel, number: str) -> None:
        """Where the request names only our login, the dialplan goes to the number in To."""
        channel.routed = True
        if not channel.number:
            channel.number = number
        elif self._reports.live and not channel.lookups:
            self._reports.live.find_called_number(channel, number)
