"""Who pays on a real FreeSWITCH, in the call shapes of an office. A log stands in for the charging core."""

import asyncio

import pytest

from tests.support.freeswitch_office import MOBILE, OUTSIDER, next_call, next_outside_leg, reaches
from tests.support.sip_phone import PhoneCall
from tests.support.waiting import eventually

pytestmark = pytest.mark.system

A, B, C = (f"200{n}@127.0.0.1" for n in (1, 2, 3))


@pytest.fixture
async def log(office):
    office.pbx.start()
    async with office.watch() as (_, log):
        log.lines = {"2001", "2002", "2003"}
        yield log


@pytest.fixture
def payer(office, log):
    async def of_the_next_leg(cause, number=MOBILE):
        """Also holds the dialplan's question, if there was one, to the same payer."""
        log.requests.clear()
        leg = await next_outside_leg(log, cause)
        office.hang_up_all()
        await eventually(lambda: leg.ended_us)
        assert leg.parties.number == number
        payers = [leg.parties, *(request.parties for request in log.requests[-1:])]
        [payer] = {(one.account_code, one.endpoint, one.payer_number, one.action) for one in payers}
        return payer

    return of_the_next_leg


def transfer(call, target):
    return lambda: asyncio.get_running_loop().run_in_executor(None, call.transfer, target)


async def talk(caller, number, callee):
    """Both ends of a call, once it is up."""
    placed = []
    taken = await next_call(callee, lambda: placed.append(caller(number)))
    return await reaches(placed[0], "answered"), taken


async def test_the_phone_that_got_a_call_by_transfer_park_or_pickup_pays_for_sending_it_on(
    office, log, payer
):
    a, b, did = office.a, office.b, "0205562001"  # its route sets acme's code

    _, first = await talk(office.call_in, did, a)
    consultation, second = await talk(a.call, "2002", b)
    await transfer(first, consultation)()
    await reaches(first, "ended")
    await eventually(lambda: office.bridged(OUTSIDER, "2002"))
    assert await payer(transfer(second, MOBILE)) == ("globex", B, did, "transferred")

    _, first = await talk(office.call_in, did, a)
    await transfer(first, "7005")()
    await eventually(lambda: "7005" in office.pbx.api("valet_info"))
    retrieved = await reaches(office.c.call("7005"), "answered")
    await eventually(lambda: office.bridged(OUTSIDER, "2003"))
    assert await payer(transfer(retrieved, MOBILE)) == ("", C, did, "transferred")

    a.on_call = None
    await next_call(a, lambda: office.call_in("0205567010"), "ringing")
    picked = await reaches(b.call("7009"), "answered")
    await eventually(lambda: office.bridged(OUTSIDER, "2002"))
    assert await payer(transfer(picked, MOBILE)) == ("globex", B, "0205567010", "transferred")


async def test_a_transfer_is_paid_by_its_sender_unless_its_target_forwards(office, payer):
    a, b, c = office.a, office.b, office.c
    for target, expected in [
        (MOBILE, ("globex", B, "", "transferred")),
        ("2005", ("hooli", "2005@127.0.0.1", "", "forwarded")),
        ("7004", ("umbrella", B, "", "transferred")),
    ]:
        _, taken = await talk(a.call, "2002", b)
        assert await payer(transfer(taken, target)) == expected

    placed, _ = await talk(a.call, "2002", b)
    assert await payer(transfer(placed, MOBILE)) == ("acme", A, "", "transferred")

    # The caller's code is exported to the phone that then transfers.
    _, taken = await talk(a.call, "7103", c)
    assert await payer(transfer(taken, MOBILE)) == ("", C, "", "transferred")

    # The far end's transfer is paid by the customer who called it.
    _, taken = await talk(b.call, "0201234567", office.carrier)
    assert (await payer(transfer(taken, MOBILE)))[:2] == ("globex", B)


async def test_a_transfer_by_the_keys_is_paid_by_who_pressed_them_and_a_programs_by_the_caller(
    office, log, payer
):
    await talk(office.a.call, "2002", office.b)
    desk = (await eventually(lambda: log.answers))[-1]
    keys = f"uuid_broadcast {desk.id} execute_extension::7011"
    assert await payer(lambda: office.pbx.api(keys)) == ("globex", B, "", "transferred")

    count = len(log.answers)
    await talk(office.a.call, "2002", office.b)
    [desk] = await eventually(lambda: log.answers[count:])
    moved = f"uuid_transfer {desk.origin} {MOBILE}"
    assert await payer(lambda: office.pbx.api(moved)) == ("acme", A, "", "dialled")


async def test_the_extension_that_forwards_pays(office, payer):
    a, b = office.a, office.b
    assert await payer(lambda: a.call("2005")) == ("hooli", "2005@127.0.0.1", "", "forwarded")
    assert await payer(lambda: a.call("812005")) == ("hooli", "2005@127.0.0.1", "", "forwarded")
    assert await payer(lambda: a.call("2004")) == ("initech", "2004@127.0.0.1", "", "forwarded")
    assert await payer(lambda: office.call_in("0205552005")) == ("hooli", "2005", "0205552005", "forwarded")
    click = "bgapi originate user/2001 2005 XML office"
    assert (await payer(lambda: office.pbx.api(click)))[0] == "hooli"
    b.on_call = PhoneCall.reject
    assert await payer(lambda: a.call("7001")) == ("globex", B, "", "forwarded")
    assert await payer(lambda: a.call("7012")) == ("acme", A, "", "dialled")
    b.on_call = lambda call: call.redirect(MOBILE)
    assert await payer(lambda: a.call("7102")) == ("globex", B, "", "forwarded")


async def test_a_302_to_another_host_is_paid_by_the_phone_and_priced_at_the_new_number(office, payer):
    elsewhere = f"sip:{MOBILE}@127.0.0.3:{office.carrier.port};maddr=127.0.0.1"
    office.b.on_call = lambda call: call.redirect(elsewhere)
    assert await payer(lambda: office.a.call("7102")) == ("globex", B, "", "forwarded")
    assert await payer(lambda: office.call_in("0205562002")) == ("globex", B, "0205562002", "forwarded")

    office.carrier.on_call = lambda call: call.answer() if call.number == MOBILE else call.redirect(elsewhere)
    assert await payer(lambda: office.a.call("820201234567")) == ("acme", A, "", "dialled")


async def test_a_conference_or_a_queue_dials_for_whoever_began_it(office, log, payer):
    assert await payer(lambda: office.b.call("7007")) == ("globex", B, "", "conference")

    await reaches(office.b.call("7006"), "answered")
    await eventually(lambda: "2002" in office.pbx.api("conference room list"))
    await reaches(office.a.call("7006"), "answered")
    guest = f"conference room bgdial sofia/gateway/trunk/{MOBILE}"
    assert await payer(lambda: office.pbx.api(guest)) == ("globex", B, "", "conference")

    await reaches(office.a.call("7006"), "answered")
    await eventually(lambda: "2001" in office.pbx.api("conference room list"))
    guest = f"conference room bgdial loopback/82{MOBILE}/office"
    assert await payer(lambda: office.pbx.api(guest)) == ("acme", A, "", "conference")

    spoofed = lambda: office.call_in("0205557008", caller="0205552001")  # noqa: E731
    assert await payer(spoofed) == ("", "", "0205557008", "called")
    assert {leg.parties.payer_caller_id for leg in log.legs} <= {"", "2001", "2002"}


async def test_a_program_that_calls_the_outside_party_first_does_so_for_the_desk(office, payer):
    click = f"bgapi originate sofia/gateway/trunk/{MOBILE} &bridge(user/2002@127.0.0.1)"
    assert await payer(lambda: office.pbx.api(click)) == ("globex", B, "", "originated")
