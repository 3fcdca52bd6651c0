"""The credit and recovery scenarios, over the wire, through the daemon and each adapter."""

from asyncio import to_thread
from contextlib import asynccontextmanager
from decimal import Decimal as D

import pytest

from rater.accounts import accounts
from rater.daemon.daemon import Daemon
from rater.demo.asterisk import SimulatedAsterisk
from rater.finance.audit import audit
from rater.runtime.runtime import Runtime
from rater.units.times import SECOND_US
from tests.support.freeswitch import SimulatedFreeSwitch
from tests.support.runtimes import (
    FIXED,
    MOBILE,
    add_account,
    add_line,
    all_cdrs,
    amount,
    balance,
    write_plan,
)
from tests.support.waiting import eventually


@pytest.fixture(params=[SimulatedAsterisk, SimulatedFreeSwitch])
async def pbx(request, runtime):
    switch = request.param()
    await switch.start()
    runtime.settings.switch = [switch.settings(listing_seconds=1, ping_seconds=0.2)]
    yield switch
    await switch.stop()


@asynccontextmanager
async def daemon_for(runtime):
    async with Runtime.open(runtime.settings) as own:
        daemon = Daemon(own)
        async with daemon.running():
            await eventually(lambda: not daemon.not_ready(), "the link")
            yield daemon


async def settled(runtime, count):
    """The CDRs, once there are so many, nothing is reserved, and the books agree."""

    async def done():
        return len(await all_cdrs(runtime)) >= count and not await runtime.ledger.names("open")

    await eventually(done, f"{count} CDRs")
    assert (await audit(runtime)).faults == []
    return await all_cdrs(runtime)


async def talking(pbx, runtime, number=FIXED, account="acme", **how):
    """A call whose answer the store knows of."""
    call = pbx.dial(number, account, **how)
    pbx.answer(call)

    def stored(wallet):
        return any(call.id in held.call.id and held.call.answered_us for held in wallet.reservations.values())

    await eventually(lambda: runtime.ledger.do(account or "acme", stored), "the answer to be stored")
    return call


async def test_of_30_calls_on_one_minute_of_credit_one_is_let_through(pbx, runtime, tmp_path):
    await add_account(runtime, write_plan(tmp_path, "1.00"), credit="1.00")
    async with daemon_for(runtime):
        for _ in range(30):
            pbx.dial(FIXED, "acme")
        await eventually(lambda: len(pbx.calls) == 1, "29 refusals")
        (call,) = pbx.calls.values()
        pbx.answer(call)
        await eventually(
            lambda: abs(call.deadline_us - call.answered_us - 60 * SECOND_US) < SECOND_US, "the timer"
        )
        pbx.hang_up(call)
        assert [amount(cdr) for cdr in await settled(runtime, 1)] == [1]


async def test_ten_calls_that_end_together_debit_the_sum_of_their_cdrs(pbx, runtime, tmp_path):
    await add_account(runtime, write_plan(tmp_path, "0.07"), credit="10")
    async with daemon_for(runtime):
        for call in [await talking(pbx, runtime) for _ in range(10)]:
            pbx.hang_up(call)
        assert len(await settled(runtime, 10)) == 10
    assert await balance(runtime) == D("9.30")


async def test_the_credit_ends_the_call_and_the_one_that_rings(pbx, runtime, tmp_path):
    await add_account(runtime, write_plan(tmp_path, "1.00"), credit="2.00")
    async with daemon_for(runtime):
        call, ringing = pbx.dial(FIXED, "acme"), pbx.dial(MOBILE, "acme")
        await eventually(lambda: call.deadline_us and ringing.deadline_us, "the timers")
        pbx.answer(call, ago_us=57 * SECOND_US)
        await eventually(lambda: ringing.ended_us, "the ringing call to give way")
        await eventually(lambda: call.deadline_us > call.answered_us + 119 * SECOND_US, "the second minute")
        pbx.hang_up(call)
        await settled(runtime, 1)


async def test_a_call_is_cut_at_the_end_of_its_credit_and_not_charged_past_it(pbx, runtime, tmp_path):
    await add_account(runtime, write_plan(tmp_path, "0.60", "1/1"), credit="0.02")
    async with daemon_for(runtime):
        pbx.answer(pbx.dial(FIXED, "acme"))
        assert [(cdr.quantity, cdr.cut) for cdr in await settled(runtime, 1)] == [(2, "no-credit")]
    assert await balance(runtime) == 0


async def test_the_switch_ends_the_call_when_no_daemon_is_left(pbx, runtime, tmp_path):
    await add_account(runtime, write_plan(tmp_path, "0.60", "4/4"), credit="0.04")
    async with daemon_for(runtime):
        call = await talking(pbx, runtime)
        await eventually(lambda: call.deadline_us, "the timer")
    await eventually(lambda: call.ended_us, "the timer to fire")
    assert call.ended_by == "timer"
    async with daemon_for(runtime):
        await settled(runtime, 1)
    assert await balance(runtime) >= 0


async def test_a_suspension_ends_the_calls(pbx, runtime):
    await add_account(runtime, "allbest/unlimited")
    async with daemon_for(runtime):
        await talking(pbx, runtime)
        await accounts.change_account(runtime, "acme", accounts.AccountChange(suspended="unpaid"))
        assert [cdr.cut for cdr in await settled(runtime, 1)] == ["suspended"]


@pytest.mark.parametrize("mishap", ["lost hangup", "restart", "hangup while the link is down"])
async def test_a_call_that_ends_unseen_gives_one_estimated_cdr(pbx, runtime, mishap):
    await add_account(runtime, "allbest/per-minute", credit="10")
    async with daemon_for(runtime):
        call = await talking(pbx, runtime)
        if mishap == "restart":
            pbx.restart()
        elif mishap != "lost hangup":
            pbx.drop_link()
        pbx.hang_up(call, lose_event=True)
        assert [cdr.estimated for cdr in await settled(runtime, 1)] == [True]


async def test_a_call_outlives_a_lost_link_and_a_restart_of_the_store(pbx, runtime, tmp_path):
    await add_account(runtime, write_plan(tmp_path, "1.00"), credit="100")
    async with daemon_for(runtime) as daemon:
        call = await talking(pbx, runtime)
        pbx.drop_link()
        await eventually(lambda: daemon.switches["pbx1"].reconnects and not daemon.not_ready(), "a new link")
        await eventually(lambda: not daemon.charger.recovery.is_new_link("pbx1"), "its listing")
        server = runtime.store.embedded._process
        server.kill()
        await to_thread(server.wait)
        pbx.hang_up(call)
        await runtime.store.redis.connection_pool.disconnect()
        await runtime.ledger.revive()
        assert [(amount(cdr), cdr.estimated) for cdr in await settled(runtime, 1)] == [(1, False)]


async def test_two_daemons_on_one_switch_charge_each_call_once(pbx, runtime, tmp_path):
    await add_account(runtime, write_plan(tmp_path, "1.00"), credit="1000")
    async with daemon_for(runtime), daemon_for(runtime):
        for call in [await talking(pbx, runtime) for _ in range(20)]:
            pbx.hang_up(call)
        await settled(runtime, 20)
    assert len(await settled(runtime, 20)) == 20
    assert await balance(runtime) == 980


async def test_with_no_account_code_the_line_pays_and_on_net_calls_are_known(pbx, runtime):
    await add_account(runtime, "allbest/per-minute")
    await add_line(runtime, "reception", endpoints=["pbx1/1001"])
    await add_line(runtime, "1002", numbers=["0205550102"])
    async with daemon_for(runtime):
        for number, trunk in ((MOBILE, "trunk"), ("1002", ""), ("0205550102", "trunk")):
            pbx.hang_up(await talking(pbx, runtime, number, account="", trunk=trunk))
        cdrs = await settled(runtime, 3)
    assert {(cdr.account, cdr.line) for cdr in cdrs} == {("acme", "reception")}
    assert [(cdr.destination_class, cdr.trunk, amount(cdr) > 0) for cdr in cdrs] == [
        ("national-mobile", "trunk", True), ("on-net", "", False), ("on-net", "trunk", False),
    ]  # fmt: skip


@pytest.mark.parametrize("at_once", [False, True])
async def test_a_leg_with_the_id_of_an_ended_one_is_a_new_call(pbx, runtime, tmp_path, at_once):
    await add_account(runtime, write_plan(tmp_path, "1.00"), credit="10")
    async with daemon_for(runtime), daemon_for(runtime):
        first = await talking(pbx, runtime)
        pbx.hang_up(first)
        if not at_once:
            await settled(runtime, 1)
        new_id = pbx.new_id
        pbx.new_id = lambda serial: first.id
        second = pbx.dial(MOBILE, "acme", origin=new_id(9999))
        pbx.answer(second)
        await eventually(lambda: second.timer, "the second call's timer")
        pbx.hang_up(second)
        cdrs = await settled(runtime, 2)
    assert [cdr.number[-9:] for cdr in cdrs] == [FIXED[-9:], MOBILE[-9:]]
    assert await balance(runtime) == 8
