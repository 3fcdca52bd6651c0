"""What was used: a call, a message or a data session."""

import msgspec

SERVICES = ("call", "sms", "mms", "data")
DIRECTIONS = ("out", "in")


class Usage(msgspec.Struct, gc=False):
    start_us: int  # the answer
    number: str  # the called one, which for an incoming call is ours
    quantity: int  # seconds, message parts or bytes
    service: str = "call"
    direction: str = "out"
    caller: str = ""
    roaming: str = ""  # the visited country's ISO code
    # "network" for a line of another account of ours; "fixed" or "mobile" for a line of the same account.
    on_net: str = ""
    emergency: bool = False  # the dialplan passed it as an emergency call, whatever its number
