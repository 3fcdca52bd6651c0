"""Which call an event belongs to, and who pays for it. A second costs a cent, and a slice is 300 s."""

from asyncio import create_task, sleep, wait_for

import pytest

from rater.accounts import accounts, lines
from rater.charging.recovery import open_reservations
from rater.errors import StoreDownError
from rater.rating.parties import Parties
from rater.switch.legs import CallRequest
from rater.units.times import SECOND_US, format_time, now_us
from tests.support.model_world import in_world
from tests.support.quiet_charger import OUT, QuietCharger
from tests.support.runtimes import FIXED, MOBILE, add_account, add_line, all_cdrs, write_plan

OURS = "0205552001"
PHONE = Parties(number=FIXED, trunk="trunk", endpoint="2001")
INCOMING = Parties(direction="in", number=OURS, trunk="trunk")


async def with_globex(world):
    """It pays for incoming calls too."""
    plan = write_plan(world.folder, "0.60", "1/1", more='[[rate]]\ndirection = "in"\nper_minute = "0.60"\n')
    await add_account(world.runtime, plan, "globex", credit="1000")
    await add_line(world.runtime, "2001", account="globex", numbers=[OURS])
    return await QuietCharger.open(world)


def ask(site, parties):
    return site.charger.authorise(CallRequest(switch="pbx", origin="phone", parties=parties))


@pytest.mark.parametrize(
    ("event", "times"), [("dialled", (20,)), ("answered", (20, 21)), ("ended", (20, 21, 26))]
)
@in_world
async def test_a_leg_with_the_id_of_a_call_that_is_being_settled_is_a_new_call(world, event, times):
    site = await QuietCharger.open(world)
    await site.talks("a")
    await site.until(26)
    site.charger.ended(site.leg("a", 0, 0, 20))
    await site.tell(event, "a", *times)
    assert await site.still_open() == ([] if event == "ended" else ["a"])
    await site.tell("ended", "a", 20, 21, 26)
    assert [cdr.quantity for cdr in await world.cdrs()] == [20, 5]


@in_world
async def test_a_call_with_a_used_id_is_priced_at_the_number_that_answered(world):
    site = await QuietCharger.open(world)
    await site.tell("ended", "a", -20, -20, -10)
    await site.tell("dialled", "a")
    await site.tell("ended", "a", 0, 0, 0.2, parties=OUT.but(number=MOBILE))
    assert [cdr.dialled for cdr in await world.cdrs()] == [FIXED, MOBILE]


@pytest.mark.parametrize("first", [{"ended": 0}, {"answered": 0, "ended": 0, "estimated": True}])
@in_world
async def test_an_end_with_no_answer_or_a_guessed_one_does_not_use_up_the_id(world, first):
    site = await QuietCharger.open(world)
    await site.tell("ended", "a", **first)
    await world.runtime.exporter.drain()
    await site.until(10)
    await site.tell("ended", "a", 0, 0, 10)
    assert [(cdr.id, cdr.quantity) for cdr in await world.cdrs()] == [("pbx:a", 10)]


@pytest.mark.parametrize("restarts", [False, True])
@in_world
async def test_what_was_seen_at_the_dial_beats_what_a_listing_says_of_the_payer(world, restarts):
    site, listed = await with_globex(world), Parties(number=MOBILE, trunk="trunk", endpoint="2001")
    await site.tell("dialled", "a")
    if restarts:
        site.charger.abandon()
        site.restart()
    await site.tell("answered", "a", 0, 0, parties=listed, picked_up=True)
    assert [site.charger.payer_of(name) for name in ("pbx:a", "pbx:b")] == ["acme", ""]
    await site.tell("ended", "a", 0, 0, 1, parties=listed, picked_up=True)
    assert [(cdr.account, cdr.dialled) for cdr in await world.cdrs()] == [("acme", FIXED)]


@pytest.mark.parametrize("picked_up", [False, True])
@in_world
async def test_a_call_that_is_first_seen_at_its_end_is_paid_by_who_had_the_phone_at_the_answer(
    world, picked_up
):
    site = await with_globex(world)
    handed_on = format_time(site.at(5))
    await lines.end_line(world.runtime, "globex", "2001", handed_on, override=True)
    await add_line(world.runtime, "2001", start=handed_on)
    await world.runtime.directory.sync()
    await site.until(20)
    await site.tell("ended", "a", 0, 10, 20, parties=PHONE, picked_up=picked_up)
    assert [(cdr.account, cdr.quantity) for cdr in await world.cdrs()] == [("acme", 10)]
    assert [site.charger.is_line("pbx", name) for name in ("2001", "trunk")] == [True, False]


@pytest.mark.parametrize("asks_first", [True, False])
@in_world
async def test_an_incoming_channel_has_one_reservation_and_another_for_the_call_that_it_makes(
    world, asks_first
):
    site = await with_globex(world)
    if not asks_first:
        await site.tell("dialled", "phone", parties=INCOMING)
    for parties in (INCOMING, OUT, OUT):
        assert (await ask(site, parties)).grant_seconds == 300
    assert len(await site.still_open()) == 2
    await site.tell("dialled", "phone", parties=INCOMING)
    assert sorted(await open_reservations(world.runtime.ledger)) == ["pbx:phone", "ticket/pbx:phone"]


@in_world
async def test_a_call_that_is_allowed_in_an_outage_gives_the_dialplan_no_reason_to_refuse(world):
    world.settings.charging.store_down = "allow"
    site = await QuietCharger.open(world)
    world.runtime.ledger.store.down = True
    verdict = await ask(site, OUT)
    assert (verdict.allowed, verdict.reason, verdict.grant_seconds) == (True, "", 300)


@in_world
async def test_a_suspension_ends_the_accounts_other_calls_after_one_has_ended(world):
    site, hung_up = await QuietCharger.open(world), []
    site.link.hang_up = lambda leg: hung_up.append(leg.id)
    for name in "abc":
        await site.talks(name)
    await site.tell("ended", "a", 0, 0, 0.3)
    await accounts.change_account(world.runtime, "acme", accounts.AccountChange(suspended="unpaid"))
    for name in ("idle", "acme"):
        site.charger.account_changed(name)
    await sleep(0.1)
    assert hung_up == ["b", "c"]


@in_world
async def test_with_the_archive_down_only_a_leg_that_was_just_dialled_is_known_to_be_new(world):
    def down(cdr_id):
        raise StoreDownError("the archive is down")

    site = await QuietCharger.open(world)
    world.runtime.archive.get = down
    for name, dialled in (("young", -15), ("old", -25), ("from-the-future", 25)):
        await site.tell("dialled", name, dialled)
    assert await site.still_open() == ["young"]


@in_world
async def test_a_stop_first_charges_the_calls_that_have_ended_and_leaves_the_others_reserved(world):
    site = await QuietCharger.open(world)
    await site.talks("running")
    site.charger.ended(site.leg("missed", -100, -100, -70))  # so old that the archive is asked
    await site.charger.stop()
    assert ([cdr.quantity for cdr in await all_cdrs(world.runtime)], await site.still_open()) == (
        [30], ["running"]
    )  # fmt: skip


@in_world
async def test_over_http_the_operators_hangup_refuses_a_renewal_and_the_end_is_still_charged(world):
    site = await QuietCharger.open(world)
    assert (await site.charger.report(site.leg("a", 0, 0, switch="api"))).allowed
    assert not site.charger.hang_up("api:a")
    await site.charger.used_ids.hang_up("api:a")
    await site.until(10)
    assert (await site.charger.report(site.leg("a", 0, 0, switch="api"))).reason == "operator"
    await site.charger.report(site.leg("a", 0, 0, 10, switch="api"))
    assert [(cdr.quantity, cdr.cut, cdr.source) for cdr in await world.cdrs()] == [(10, "operator", "api")]


@in_world
async def test_a_ringing_calls_timer_goes_by_the_switchs_clock(world):
    site, timers = await QuietCharger.open(world), []
    site.link.now_us = lambda: now_us() + 1000 * SECOND_US
    site.link.set_deadline = lambda leg, at_us: timers.append(at_us)
    await site.tell("dialled", "a", 1000)
    assert timers == [pytest.approx(site.at(1300), abs=SECOND_US // 10)]


@in_world
async def test_an_account_that_was_added_a_moment_ago_pays_for_its_first_call(world):
    site = await QuietCharger.open(world)
    await add_account(world.runtime, write_plan(world.folder, "0.60"), "new", credit="10")
    await site.tell("ended", "a", 0, 0, 0.1, parties=Parties(number=FIXED, trunk="trunk", account_code="new"))
    assert [(cdr.account, cdr.status) for cdr in await world.cdrs()] == [("new", "rated")]


@in_world
async def test_over_http_requests_that_overlap_are_all_answered_and_the_later_number_counts(world):
    site, first = await with_globex(world), OUT.but(account="")
    for name, apart in enumerate((0.0001, 0.0012, 0.002, 0.004)):  # a trip to the store takes 0.001
        await site.charger.used_ids.first_payer(f"api:{name}", OUT.but(account="globex"))  # at another daemon
        earlier = create_task(site.charger.report(site.leg(str(name), switch="api", parties=first)))
        await sleep(apart)
        later = site.charger.report(site.leg(str(name), switch="api", parties=first.but(number=MOBILE)))
        assert [(await wait_for(each, 1)).allowed for each in (later, earlier)] == [True, True]
    held = (await open_reservations(world.runtime.ledger)).values()
    assert [(each.call.parties.account, each.call.parties.number) for each in held] == [
        ("globex", MOBILE)
    ] * 4


@in_world
async def test_a_true_end_waits_on_disk_until_its_estimate_is_in_the_archive(world):
    site = await QuietCharger.open(world)
    await site.until(10)
    await site.tell("ended", "a", 0, 0, 5, estimated=True)
    await site.tell("ended", "a", 0, 0, 10)
    await world.runtime.exporter.drain()
    await world.runtime.late.drain()
    assert [(cdr.quantity, cdr.estimated) for cdr in await world.cdrs()] == [(10, False)]
