"""A real FreeSWITCH with the dialplan of office.xml, and scripted phones and a carrier around it."""

from rater.switch.freeswitch.switch import FreeSwitch
from rater.switch.settings import SwitchSettings
from tests.support.leg_log import watching
from tests.support.live_freeswitch import CARRIER_PORT
from tests.support.sip_phone import SipPhone
from tests.support.sipp import TRUNK_PORT
from tests.support.waiting import eventually, wait_until

MOBILE = "0612345678"
OUTSIDER = "0307654321"


class Office:
    """Phone `a` has the account code acme, `b` has globex, and `c` has none."""

    def __init__(self, freeswitch):
        self.pbx = freeswitch
        self.a, self.b, self.c = (SipPhone(f"200{n}", 15110 + n) for n in (1, 2, 3))
        self.carrier = freeswitch.trunk = SipPhone(OUTSIDER, TRUNK_PORT)

    def close(self):
        for phone in (self.a, self.b, self.c, self.carrier):
            phone.stop()

    def watch(self, connect=True, **overrides):
        return watching(FreeSwitch, SwitchSettings(**self.pbx.settings | overrides), connect)

    def call_in(self, number, caller=OUTSIDER):
        return self.carrier.call(number, caller=caller, port=CARRIER_PORT)

    def hang_up_all(self):
        self.pbx.api("hupall")
        wait_until(lambda: "\n0 session(s) - peak" in self.pbx.api("status"), "all calls to end")

    def bridged(self, *users):
        calls = self.pbx.api("show bridged_calls").splitlines()
        return any(all(f"/{user}" in call for user in users) for call in calls)


async def reaches(call, step):
    await eventually(lambda: getattr(call, step), f"the call to {call.number} to be {step}")
    return call


async def next_call(phone, cause, step="answered"):
    """The call that `cause` brings to a phone, once it has reached `step`."""
    count = len(phone.calls)
    cause()
    calls = await eventually(lambda: phone.calls[count:], f"a call to {phone.user}")
    return await reaches(calls[0], step)


async def next_outside_leg(log, cause):
    count = len(log.answers)
    cause()

    def answered():
        return [leg for leg in log.answers[count:] if leg.parties.trunk and leg.parties.direction == "out"]

    return (await eventually(answered, "a trunk to answer"))[0]
