"""Least-cost routes through the snippets, on a real switch of each kind."""

import pytest

from tests.support.live import ASKING_PHONE
from tests.support.sipp import refusing
from tests.support.waiting import wait_until

pytestmark = pytest.mark.system

MOBILE = "0612345678"
CHEAP_PORT = 15220
TRUNKS = """
[[switch.trunk]]
name = "trunk"
cost_plan = "usual.toml"

[[switch.trunk]]
name = "trunk-cheap"
cost_plan = "cheap.toml"
number_format = "e164"
technical_prefix = "77"
"""


def route_by_cost(pbx, desk, cheap_says):
    if pbx.kind == "asterisk":
        with (pbx.etc / "pjsip.conf").open("a") as file:
            file.write("[trunk-cheap](base)\naors = trunk-cheap\n[trunk-cheap]\ntype = aor\n")
            file.write(f"contact = sip:127.0.0.1:{CHEAP_PORT}\n")
        asks = "exten => _0X.,1,Gosub(rater-authorise,${EXTEN},1(trunk))\n"
        routes = (
            "exten => _06X.,1,Gosub(rater-dial,s,1(${EXTEN},PJSIP/${EXTEN}@trunk))\n same => n,Hangup()\n"
        )
        pbx.edit(
            "extensions.conf",
            f"[asking]\ninclude => phones\n{asks}",
            f"[asking]\ninclude => phones\n{routes}{asks}",
        )
    else:
        cheap = f'<param name="proxy" value="127.0.0.1:{CHEAP_PORT}"/><param name="register" value="false"/>'
        pbx.edit("freeswitch.xml", "<gateways>", f'<gateways><gateway name="trunk-cheap">{cheap}</gateway>')
        pbx.edit("freeswitch.xml", "outbound-route.xml", "least-cost-route.xml")
    cheapest = pbx.listen(refusing(cheap_says), CHEAP_PORT)
    pbx.start()
    desk.configure(pbx, slice_seconds=30)
    with (desk.folder / "rater.toml").open("a") as settings:
        settings.write(TRUNKS)
    for name, price in (("usual", "0.04"), ("cheap", "0.01")):
        (desk.folder / f"{name}.toml").write_text(
            f'currency = "EUR"\n[[rate]]\nto = "+31"\nper_minute = "{price}"\n'
        )
    desk.add_prepaid("10.00")
    desk.start()
    return cheapest


def test_when_the_cheapest_carrier_answers_503_the_next_takes_the_call_and_gives_its_cost(pbx, desk):
    cheapest = route_by_cost(pbx, desk, "503 Service Unavailable")
    pbx.call(MOBILE, seconds=1.3, phone=ASKING_PHONE).wait()
    [call], [cdr] = pbx.wait_for_ends(), desk.cdrs(1)
    assert ([each.number for each in cheapest.calls], call.number) == (["7731612345678"], MOBILE)
    assert (cdr["trunk"], cdr["cost"], cdr["account"]) == ("trunk", "0.0400", "acme")


def test_a_busy_number_is_not_tried_on_the_next_carrier(pbx, desk):
    cheapest = route_by_cost(pbx, desk, "486 Busy Here")
    pbx.call(MOBILE, seconds=1, phone=ASKING_PHONE).wait()
    wait_until(lambda: cheapest.calls, "the cheapest carrier's log")
    assert pbx.trunk.calls == []
