"""A simulated FreeSWITCH that speaks the Event Socket over TCP, with the real one's scheduler."""

import itertools
import json
import uuid
from urllib.parse import quote

from rater.demo.simulated import SimulatedSwitch
from rater.units.times import SECOND_US

# The real scheduler runs a task up to half a second after its second begins.
SCHEDULER_LATE_US = 250_000
NO_CHANNEL = "-ERR No such channel!\n"


def serialise(headers, form="json"):
    if form == "json":
        return json.dumps({name: str(value) for name, value in headers.items()}, separators=(",", ":"))
    return "".join(f"{name}: {quote(str(value))}\n" for name, value in headers.items()) + "\n"


def event_frame(headers, form="json"):
    body = serialise(headers, form)
    return f"Content-Length: {len(body)}\nContent-Type: text/event-{form}\n\n{body}"


def command_reply(text):
    return f"Content-Type: command/reply\nReply-Text: {text}\n\n"


def notice(kind, text):
    return f"Content-Type: {kind}\nContent-Length: {len(text.encode())}\n\n{text}"


class SimulatedFreeSwitch(SimulatedSwitch):
    """A client counts as logged in once it has subscribed to events."""

    kind = "freeswitch"
    greeting = "Content-Type: auth/request\n\n"

    def __init__(self, secret="test-only", form="json"):
        super().__init__(secret)
        self.form = form
        self.commands = []  # every api command, in order
        self.denied = set()  # api commands that this switch lacks
        self.tasks = {}  # id: (group, second, the channel it kills)
        self.stale_rows = set()  # channels that `show channels` lists, though they are gone
        self.unlisted = set()  # channels that it does not list yet
        self.gateways = ["trunk", "budget"]
        self.tracks_calls = False
        self._boot()

    def _boot(self):
        self._core = str(uuid.uuid4())
        self._sequence = itertools.count(1)
        self._task_ids = itertools.count(1)
        self.tasks.clear()

    def restart(self):
        super().restart()
        self._boot()

    def refuse_by_acl(self):
        self.greeting = notice("text/rude-rejection", "Access Denied, go away.\n")

    def new_id(self, serial):
        return f"{serial:08x}{self._core[8:]}"

    def dial(self, *arguments, grant_seconds=None, **options):
        call = super().dial(*arguments, **options)
        if grant_seconds:
            self.add_task(f"rater-{call.id}", call.dialled_us // SECOND_US + grant_seconds, call.id)
        return call

    def heartbeat(self, interval_seconds=20):
        self.broadcast(self._event("HEARTBEAT", {"Heartbeat-Interval": interval_seconds}))

    def add_task(self, group, second, channel_id):
        if second < self.now_us() // SECOND_US:
            second += self.now_us() // SECOND_US  # the real one takes it for an interval
        task_id = next(self._task_ids)
        self.tasks[task_id] = (group, second, channel_id)
        self._arm(channel_id)
        self.broadcast(self._event("ADD_SCHEDULE", {"Task-ID": task_id, "Task-Group": group}))
        return task_id

    def on_dial(self, call):
        caller = self._caller(call)
        return (
            self._event("CHANNEL_CREATE", caller)
            + self._event("CHANNEL_EXECUTE", caller | {"Application": "bridge"})
            + self._event("CHANNEL_CREATE", self._leg(call))
        )

    def on_answer(self, call):
        return self._event("CHANNEL_ANSWER", self._leg(call))

    def on_end(self, call):
        leg = self._leg(call)
        return (
            self._event("CHANNEL_HANGUP_COMPLETE", leg)
            + self._event("CHANNEL_HANGUP_COMPLETE", self._caller(call))
            + self._event("CHANNEL_DESTROY", leg)
        )

    def on_abandon(self, origin):
        return self._event("CHANNEL_HANGUP_COMPLETE", _undialled(origin))

    def read(self, client):
        *commands, client.unread = client.unread.split(b"\n\n")
        for command in commands:
            verb, _, rest = command.decode().partition(" ")
            if verb == "auth" and rest != self.secret:
                client.say(command_reply("-ERR invalid") + notice("text/disconnect-notice", "Goodbye.\n"))
                client.close()
                return
            if verb == "api":
                client.say(notice("api/response", self._api(rest)))
            else:
                client.logged_in = client.logged_in or verb == "event"
                known = verb in ("auth", "filter", "event")
                client.say(command_reply("+OK" if known else "-ERR command not found"))

    def _api(self, command):
        self.commands.append(command)
        match ["denied"] if command.split()[0] in self.denied else command.split():
            case ["strmicroepoch"]:
                return str(self.now_us())
            case ["global_getvar", "core_uuid"]:
                return self._core
            case ["uptime", "s"]:
                return "0\n"
            case ["xml_locate", *_]:
                return f'<param name="track-calls" value="{str(self.tracks_calls).lower()}"></param>'
            case ["version"]:
                return "FreeSWITCH Version 1.10.12 (simulated)\n"
            case ["sofia", "xmlstatus", "gateway"]:
                return "".join(f"<gateway>\n  <name>{name}</name>\n</gateway>\n" for name in self.gateways)
            case ["show", "channels", "as", "json"]:
                ids = {*self.calls, *(call.origin for call in self.calls.values()), *self.undialled}
                return _table([{"uuid": id} for id in (ids | self.stale_rows) - self.unlisted])
            case ["show", "tasks", "as", "json"]:
                return _table(
                    [{"task_id": str(id), "task_group": task[0]} for id, task in self.tasks.items()]
                )
            case ["uuid_dump", channel_id, "json"]:
                channel = self._channel(channel_id)
                return serialise(self._head("CHANNEL_DATA") | channel) if channel else NO_CHANNEL
            case ["uuid_kill", channel_id, _]:
                call = self._call(channel_id)
                if call:
                    self.hang_up(call, by="command")
                return "+OK\n" if call else NO_CHANNEL
            case ["sched_api", second, group, "uuid_kill", channel_id, _]:
                return f"+OK Added: {self.add_task(group, int(second), channel_id)}\n"
            case ["sched_api"]:
                return "-ERR Invalid syntax. USAGE: [+@]<time> <group_name> <command_string>[&]\n"
            case ["sched_del", which]:
                ids = [int(which)] if which.isdigit() else [i for i, t in self.tasks.items() if t[0] == which]
                deleted = [self.tasks.pop(id) for id in ids if id in self.tasks]
                for _, _, channel_id in deleted:
                    self._arm(channel_id)
                return f"+OK Deleted: {len(deleted)}\n"
        return f"-ERR {command.split()[0]} Command not found!\n"

    def _arm(self, channel_id):
        if call := self.calls.get(channel_id):
            seconds = [second for _, second, target in self.tasks.values() if target == channel_id]
            self.set_timer(call, min(seconds) * SECOND_US + SCHEDULER_LATE_US if seconds else 0)

    def _call(self, channel_id):
        by_origin = (call for call in self.calls.values() if call.origin == channel_id)
        return self.calls.get(channel_id) or next(by_origin, None)

    def _channel(self, channel_id):
        if call := self._call(channel_id):
            return self._leg(call) if call.id == channel_id else self._caller(call)
        return _undialled(channel_id) if channel_id in self.undialled else None

    def _head(self, name):
        return {
            "Event-Name": name,
            "Core-UUID": self._core,
            "Event-Date-Timestamp": self.now_us(),
            "Event-Sequence": next(self._sequence),
        }

    def _event(self, name, headers):
        return event_frame(self._head(name) | headers, self.form)

    def _caller(self, call):
        account = {"variable_accountcode": call.account} if call.account else {}
        return _undialled(call.origin, call.endpoint) | _profile(call) | account

    def _leg(self, call):
        if call.trunk:
            name, route = f"sofia/external/{call.number}", {"variable_sip_gateway_name": call.trunk}
        else:
            name, route = (
                f"sofia/internal/{call.number}@127.0.0.1:5060",
                {"variable_dialed_user": call.number},
            )
        return {
            "Unique-ID": call.id,
            "Channel-Name": name,
            "Call-Direction": "outbound",
            **_profile(call),
            "Other-Leg-Destination-Number": call.number,
            "variable_originating_leg_uuid": call.origin,
            **route,
        }


def _undialled(origin, endpoint="1001"):
    return {
        "Unique-ID": origin,
        "Channel-Name": f"sofia/internal/{endpoint}@127.0.0.1",
        "Call-Direction": "inbound",
        "variable_user_name": endpoint,
    }


def _profile(call):
    return {
        "Caller-Caller-ID-Number": call.caller,
        "Caller-ANI": call.caller,
        "Caller-Destination-Number": call.number,
        "Caller-Channel-Created-Time": call.dialled_us,
        "Caller-Channel-Answered-Time": call.answered_us,
        "Caller-Channel-Hangup-Time": call.ended_us,
    }


def _table(rows):
    return json.dumps({"row_count": len(rows), "rows": rows} if rows else {"row_count": 0}) + "\n"
