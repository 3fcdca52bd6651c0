"""The channels that exist now. It stays bounded, also when hangups are lost."""

from collections import deque
from collections.abc import Callable
from functools import cache
from itertools import islice

from rater.switch.asterisk.channels import Channel, LocalPair
from rater.switch.asterisk.messages import MalformedError, epoch_us, field, number_field
from rater.switch.asterisk.names import as_number, split_channel
from rater.switch.trunks import Dialling, Trunks
from rater.units.times import SECOND_US

# Listings clear out lost channels long before this; a recording has no listings.
MOST_CHANNELS = 400_000
# Enough to recognise an event that is repeated, or that a listing overtook.
_GONE_KEPT = 20_000
# How many other channels can come or go between two events of one transfer.
_JUST_NOW = 256
_ORIGINATE_US = 5 * SECOND_US


@cache
def _keys(role: str) -> list[str]:
    return [f"\n{role}{name}: " for name in ("Uniqueid", "Channel", "AccountCode", "CallerIDNum", "Exten")]


class ChannelTable:
    def __init__(self, trunks: Trunks, is_line: Callable[[str], bool]) -> None:
        self.channels: dict[str, Channel] = {}
        self.created = 0  # Newchannel events
        self.listing = 0  # counts the listings
        self.last_listed: dict[str, Channel] = {}
        self.rows = 0
        self._trunks = trunks
        self._is_line = is_line
        self._pairs: dict[tuple[str, str], LocalPair] = {}
        self._holders: dict[str, Channel] = {}  # by Linkedid
        self._arrivals: dict[str, Channel] = {}  # by the outside caller's id
        self._originates: dict[str, tuple[Channel, str, int]] = {}  # by what they dial
        self._gone: dict[str, int] = {}  # with the time of the hangup, if we saw it
        self._gone_before: dict[str, int] = {}
        self._just_gone: deque[Channel] = deque(maxlen=_JUST_NOW)

    def is_gone(self, channel_id: str) -> bool:
        return channel_id in self._gone or channel_id in self._gone_before

    def was_reported(self, channel_id: str) -> bool:
        """Whether we have lately told the sink of this leg's end."""
        return any(c.id == channel_id and c.leg and c.leg.ended_us for c in self._just_gone)

    def just_gone(self, channel_id: str) -> Channel | None:
        return next((channel for channel in self._just_gone if channel.id == channel_id), None)

    def trunk(self, endpoint: str, technology: str) -> Dialling | None:
        """None if it is no trunk. A customer's own PBX is none, whatever its name."""
        dialling = self._trunks.find(endpoint, technology)
        return None if dialling is None or self._is_line(endpoint) else dialling

    def meet(self, event: str, role: str = "") -> Channel | None:
        """The channel that has this role in the event, noted if it is new; None if it has hung up."""
        id_key, name_key, code_key, caller_key, extension_key = _keys(role)
        channel_id = field(event, id_key)
        channel = self.channels.get(channel_id)
        if channel is not None or channel_id in self._gone or channel_id in self._gone_before:
            return channel
        name = field(event, name_key)
        # The name goes into commands, where a line end would start another.
        if not channel_id or "/" not in name or "\n" in name:
            raise MalformedError(f"an event has no usable {role}Channel or {role}Uniqueid")
        technology, endpoint = split_channel(name)
        if technology == "Local":
            channel = Channel(channel_id, name, technology, "", None, self.listing)
            channel.pair = self._pair(name, field(event, f"\n{role}Linkedid: "))
        else:
            channel = Channel(
                channel_id, name, technology, endpoint, self.trunk(endpoint, technology), self.listing
            )
            channel.code = field(event, code_key)
            if role == "Dest" and channel.code == field(event, "\nAccountCode: "):
                channel.code = ""  # we missed its Newchannel, and this one is the caller's
            channel.caller_id = number_field(event, caller_key)
            if (
                channel.dialling
                and (called := field(event, "\nDNID: ") or field(event, extension_key)) != "s"
            ):
                channel.number = as_number(called)
        if len(self.channels) >= MOST_CHANNELS:
            for oldest in list(islice(self.channels, MOST_CHANNELS // 10)):
                self._forget(oldest)
        self.channels[channel_id] = channel
        return channel

    def remove(self, channel_id: str, ended_us: int = 0) -> None:
        self._forget(channel_id)
        if len(self._gone) >= _GONE_KEPT:
            self._gone_before, self._gone = self._gone, {}
        self._gone[channel_id] = ended_us

    def used_again(self, event: str) -> Channel | None:
        """For the Newchannel of an id that has hung up: an Originate can choose the same id again."""
        channel_id, stamp = field(event, "\nUniqueid: "), field(event, "\nTimestamp: ")
        ended_us = self._gone.get(channel_id) or self._gone_before.get(channel_id)
        if not (ended_us and stamp) or epoch_us(stamp) <= ended_us:
            return None
        for gone in (self._gone, self._gone_before):
            gone.pop(channel_id, None)
        return self.meet(event)

    def held(self, holder: Channel, event: str) -> None:
        if holder.id not in self.channels:
            return  # nothing would clear it away
        if self._holders.get(holder.held_in) is holder:
            del self._holders[holder.held_in]
        holder.held_in, holder.held_code = field(event, "\nLinkedid: "), field(event, "\nAccountCode: ")
        self._holders[holder.held_in] = holder

    def holder(self, linked_id: str) -> Channel | None:
        return self._holders.get(linked_id)

    def newest_pair(self, target: str, linked_id: str = "") -> LocalPair | None:
        """A Local channel that has just been made, by how its name begins."""
        for (name, call), pair in islice(reversed(self._pairs.items()), _JUST_NOW):
            if linked_id in ("", call) and name.startswith(f"Local/{target}"):
                return pair
        return None

    def note_arrival(self, channel: Channel) -> None:
        if channel.caller_id:
            self._arrivals[channel.caller_id] = channel

    def arrival_from(self, caller_id: str) -> Channel | None:
        gone = (c for c in reversed(self._just_gone) if c.inbound and c.caller_id == caller_id)
        return self._arrivals.get(caller_id) or next(gone, None)

    def expect_originate(self, target: str, channel: Channel, action: str, at_us: int) -> None:
        if len(self._originates) >= _JUST_NOW:
            del self._originates[next(iter(self._originates))]
        self._originates[target.lower()] = (channel, action, at_us)

    def take_originate(self, target: str, at_us: int) -> tuple[Channel, str] | None:
        """The channel whose dialplan has just originated a call to `target`, and its action."""
        found = self._originates.pop(target.lower(), None)
        return found[:2] if found and (not found[2] or at_us - found[2] < _ORIGINATE_US) else None

    def was_answered_leg(self, hangup: str) -> bool:
        """Whether a channel that we never saw before its Hangup looks like a billable one."""
        technology, endpoint = split_channel(field(hangup, "\nChannel: "))
        return (
            self.trunk(endpoint, technology) is not None
            and field(hangup, "\nChannelState: ") == "6"
            and field(hangup, "\nUniqueid: ") != field(hangup, "\nLinkedid: ")
        )

    def begin_listing(self) -> None:
        self.listing += 1
        self.last_listed = {}
        self.rows = 0

    def listed(self, row: str) -> Channel | None:
        channel = self.meet(row)
        self.rows += 1
        if channel is not None:
            channel.listing = self.listing
            if not self.listing and len(self.last_listed) >= MOST_CHANNELS:
                self.last_listed.clear()  # in a recording, nothing else would
            self.last_listed[channel.id] = channel
        return channel

    def unlisted(self) -> list[Channel]:
        """The channels that we knew before the listing began, and that it does not show."""
        return [channel for channel in self.channels.values() if channel.listing < self.listing]

    def _pair(self, name: str, linked_id: str) -> LocalPair:
        key = name[:-2], linked_id  # the name alone comes again after a restart
        pair = self._pairs.get(key)
        if pair is None:
            pair = self._pairs[key] = LocalPair(key)
            if parent := self._holders.get(linked_id) or self.channels.get(linked_id):
                pair.parent, pair.inherited = parent, (parent.held_code, parent.code_now, *parent.inherited)
        return pair

    def _forget(self, channel_id: str) -> None:
        channel = self.channels.pop(channel_id, None)
        if channel is None:
            return
        if len(self._just_gone) == _JUST_NOW:
            self._just_gone[0].unlink()
        self._just_gone.append(channel)
        if channel.pair:
            self._pairs.pop(channel.pair.key, None)
        if channel.held_in and self._holders.get(channel.held_in) is channel:
            del self._holders[channel.held_in]
        if channel.inbound and self._arrivals.get(channel.caller_id) is channel:
            del self._arrivals[channel.caller_id]
