"""A simulated Asterisk. It sends what a real one sends through our event filter, at the same size."""

import time

from rater.demo.simulated import Call, Client, SimulatedSwitch
from rater.switch.asterisk.messages import field
from rater.units.times import SECOND_US

_STATES = {0: "Down", 4: "Ring", 6: "Up"}
_BRIDGE = (
    "BridgeUniqueid: 3d5e9484-55a9-4095-b130-b3d1eb51667b\r\nBridgeType: basic\r\n"
    "BridgeTechnology: simple_bridge\r\nBridgeCreator: <unknown>\r\nBridgeName: <unknown>\r\n"
    "BridgeNumChannels: 2\r\nBridgeVideoSourceMode: none\r\n"
)


class SimulatedAsterisk(SimulatedSwitch):
    kind = "asterisk"
    greeting = "Asterisk Call Manager/11.0.0\r\n"

    def __init__(self, secret: str = "test-only") -> None:
        super().__init__(secret)
        self.denied: set[str] = set()  # actions that the user has no permission for
        self._by_channel: dict[str, Call] = {}
        # Like Asterisk's, ids begin with a time, here one that two simulators will not share.
        self._epoch = time.time_ns() // 1000

    def new_id(self, serial: int) -> str:
        return f"{self._epoch}.{serial}"

    def on_dial(self, call: Call) -> str:
        self._by_channel[_leg_name(call)] = call
        head = _head(call.dialled_us)
        caller = _caller(call, 4)
        dial_string = f"{call.number}@{call.trunk}" if call.trunk else call.number
        fresh = _channel("", _leg_name(call), 0, "<unknown>", "<unknown>", "", "s", call.id, call.origin)
        return (
            f"Event: Newchannel{head}{caller}\r\nEvent: Newchannel{head}{fresh}\r\n"
            f"Event: DialBegin{head}{caller}{_leg(call, 0, 'Dest')}DialString: {dial_string}\r\n\r\n"
        )

    def on_answer(self, call: Call) -> str:
        channels = _caller(call, 4) + _leg(call, 6, "Dest")
        head = _head(call.answered_us)
        return (
            f"Event: Newstate{head}{_leg(call, 6)}\r\n"
            f"Event: DialEnd{head}{channels}DialStatus: ANSWER\r\n\r\n"
            f"Event: Newstate{head}{_caller(call, 6)}\r\n"
            f"Event: BridgeEnter{head}{_BRIDGE}{_caller(call, 6)}\r\n"
        )

    def on_end(self, call: Call) -> str:
        del self._by_channel[_leg_name(call)]
        head = _head(call.ended_us)
        state = 6 if call.answered_us else 0
        caller = _caller(call, state)
        cancel = (
            "" if state else f"Event: DialEnd{head}{caller}{_leg(call, 0, 'Dest')}DialStatus: CANCEL\r\n\r\n"
        )
        cause = "Cause: 16\r\nCause-txt: Normal Clearing\r\n\r\n"
        request = f"Event: HangupRequest{head}{caller}\r\n" if call.ended_by == "party" else ""
        hangups = f"Event: Hangup{head}{_leg(call, state)}{cause}Event: Hangup{head}{caller}{cause}"
        return request + cancel + hangups

    def on_abandon(self, origin: str) -> str:
        return f"Event: Hangup{_head(self.now_us())}{_undialled(origin)}Cause: 16\r\n\r\n"

    def read(self, client: Client) -> None:
        *actions, client.unread = client.unread.split(b"\r\n\r\n")
        for raw in actions:
            action = "\n" + raw.decode(errors="replace")
            name = field(action, "\nAction: ")
            action_id = "ActionID: " + field(action, "\nActionID: ") + "\r\n"
            if name == "Login":
                client.logged_in = field(action, "\nSecret: ") == self.secret
                reply = "Success\r\nMessage: Authentication accepted"
                if not client.logged_in:
                    reply = "Error\r\nMessage: Authentication failed"
            elif not client.logged_in or name in self.denied:
                reply = "Error\r\nMessage: Permission denied"
            elif name == "Status":
                client.say(self._listing(action_id))
                continue
            else:
                reply = self._act(name, action)
            response, _, rest = reply.partition("\r\n")
            client.say(f"Response: {response}\r\n{action_id}{rest}\r\n\r\n")
            if not client.logged_in:
                client.close()
                return

    def _act(self, name: str, action: str) -> str:
        if name == "Ping":
            return f"Success\r\nPing: Pong\r\nTimestamp: {_seconds(self.now_us())}"
        if name not in ("AbsoluteTimeout", "Setvar", "Getvar", "Hangup"):
            return "Error\r\nMessage: Invalid/unknown command"
        call = self._by_channel.get(field(action, "\nChannel: "))
        if call is None:
            return "Error\r\nMessage: No such channel"
        if name == "AbsoluteTimeout":
            seconds = float(field(action, "\nTimeout: ") or 0)
            if seconds <= 0:
                return "Error\r\nMessage: No timeout specified"
            self.set_timer(call, self.now_us() + round(seconds * SECOND_US))
            return "Success\r\nMessage: Timeout Set"
        if name == "Hangup":
            self.hang_up(call, by="command")
            return "Success\r\nMessage: Channel Hungup"
        variable = field(action, "\nVariable: ")
        if name == "Setvar":
            if variable == "TIMEOUT(absolute)" and field(action, "\nValue: ") == "0":
                self.set_timer(call, 0)
            return "Success\r\nMessage: Variable Set"
        values = {
            "CDR(answer,u)": _seconds(call.answered_us),
            "DIALEDPEERNUMBER": f"{call.number}@{call.trunk}",
        }
        return f"Success\r\nVariable: {variable}\r\nValue: {values.get(variable, '')}"

    def _listing(self, action_id: str) -> str:
        now_us = self.now_us()
        rows = [f"{_undialled(origin)}Application: AGI\r\n" for origin in self.undialled]
        for call in self.calls.values():
            state = 6 if call.answered_us else 0
            age = f"Seconds: {(now_us - call.dialled_us) // SECOND_US}\r\n"
            rows.append(f"{_caller(call, state)}DNID: {call.number}\r\nApplication: Dial\r\n{age}")
            rows.append(f"{_leg(call, state)}DNID: \r\nApplication: AppDial\r\n{age}")
        return (
            f"Response: Success\r\n{action_id}EventList: start\r\nMessage: Channel status will follow\r\n\r\n"
            + "".join(f"Event: Status\r\nPrivilege: Call\r\n{row}{action_id}\r\n" for row in rows)
            + f"Event: StatusComplete\r\n{action_id}EventList: Complete\r\nListItems: {len(rows)}\r\n\r\n"
        )


def _seconds(moment_us: int) -> str:
    return f"{moment_us // SECOND_US}.{moment_us % SECOND_US:06}"


def _head(moment_us: int) -> str:
    return f"\r\nPrivilege: call,all\r\nTimestamp: {_seconds(moment_us)}\r\n"


def _leg_name(call: Call) -> str:
    return f"PJSIP/{call.trunk or call.number}-{2 * call.serial + 1:08x}"


def _caller(call: Call, state: int) -> str:
    name = f"PJSIP/{call.endpoint}-{2 * call.serial:08x}"
    return _channel(
        "", name, state, call.caller, "<unknown>", call.account, call.number, call.origin, call.origin
    )


def _leg(call: Call, state: int, role: str = "") -> str:
    return _channel(
        role,
        _leg_name(call),
        state,
        call.number,
        call.caller,
        call.account,
        call.number,
        call.id,
        call.origin,
    )


def _undialled(origin: str) -> str:
    return _channel("", f"PJSIP/1001-{origin}", 4, "1001", "<unknown>", "", "s", origin, origin)


def _channel(
    role: str,
    name: str,
    state: int,
    caller: str,
    peer: str,
    account: str,
    exten: str,
    id: str,
    linked_id: str,
) -> str:
    return (
        f"{role}Channel: {name}\r\n{role}ChannelState: {state}\r\n"
        f"{role}ChannelStateDesc: {_STATES[state]}\r\n"
        f"{role}CallerIDNum: {caller}\r\n{role}CallerIDName: <unknown>\r\n{role}ConnectedLineNum: {peer}\r\n"
        f"{role}ConnectedLineName: <unknown>\r\n{role}Language: en\r\n{role}AccountCode: {account}\r\n"
        f"{role}Context: office\r\n{role}Exten: {exten}\r\n{role}Priority: 1\r\n{role}Uniqueid: {id}\r\n"
        f"{role}Linkedid: {linked_id}\r\n"
    )
