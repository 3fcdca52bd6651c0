"""The channels that cannot be reported yet, oldest first, and what each is waiting for."""

from rater.switch.freeswitch.channels import Channel

_LONGEST_CHAIN = 100  # of held channels, each dialled by the one before; max_forwards allows 70


class Held(dict[str, Channel]):
    def __init__(self) -> None:
        self.awaited: dict[str, str] = {}  # by channel id: the id of a channel, or a user's endpoint
        self._waiting: dict[str, dict[str, Channel]] = {}

    def add(self, channel: Channel, awaited: str) -> None:
        self._stop_waiting(channel.id)
        self[channel.id], self.awaited[channel.id] = channel, awaited
        self._waiting.setdefault(awaited, {})[channel.id] = channel

    def remove(self, channel: Channel) -> bool:
        self._stop_waiting(channel.id)
        return self.pop(channel.id, None) is not None

    def waiting_for(self, awaited: str) -> list[Channel]:
        return list(self._waiting[awaited].values()) if awaited in self._waiting else []

    def ancestors_first(self, channel: Channel) -> list[Channel]:
        chain = [channel]
        while (parent := self.get(chain[-1].parent_id)) and len(chain) < _LONGEST_CHAIN:
            chain.append(parent)
        return chain[::-1]

    def _stop_waiting(self, channel_id: str) -> None:
        if (awaited := self.awaited.pop(channel_id, None)) is not None:
            del self._waiting[awaited][channel_id]
            if not self._waiting[awaited]:
                del self._waiting[awaited]
