"""On a watched switch, a leg with the id of an earlier call is a new call, whoever still knows that id."""

import itertools
from asyncio import sleep

import pytest

from rater.charging import ended_ids
from rater.finance.audit import audit
from rater.ledger.keys import PARTITIONS
from tests.support.model_world import in_world
from tests.support.runtimes import add_account, balance, write_plan


@pytest.mark.parametrize("payer", ["acme", "globex"])
@pytest.mark.parametrize("known_to", ["store", "archive"])
@in_world
async def test_a_used_id_is_a_new_call_after_each_restart(world, known_to, payer):
    for name in ("acme", "globex"):
        await add_account(world.runtime, write_plan(world.folder, "1.00"), name, credit="10")
    world.switch._ids = itertools.repeat(0)
    calls = [("acme", 10), (payer, 20), (payer, 30)]
    for account, seconds in calls:
        daemon = await world.start()
        await world.call(seconds=seconds, account=account)
        daemon.kill()
        if known_to == "archive":
            await world.let_the_store_forget()
    assert [(cdr.account, cdr.quantity) for cdr in await world.cdrs()] == calls
    assert await balance(world.runtime, payer) == (7 if payer == "acme" else 8)


@in_world
async def test_an_end_that_is_repeated_after_a_restart_is_no_new_call(world):
    await add_account(world.runtime, write_plan(world.folder, "1.00"), credit="10")
    first = await world.start()
    call = await world.call(seconds=10)
    first.kill()
    (await world.start()).link.carry("ended", call)
    await sleep(1)
    assert [cdr.quantity for cdr in await world.cdrs()] == [10]


@pytest.fixture
def short_memory(monkeypatch):
    monkeypatch.setattr(ended_ids, "_ENDED_IDS", PARTITIONS)


async def forget_the_first_id(world):
    world.settings.records.keep_seconds = 0
    await add_account(world.runtime, write_plan(world.folder, "1.00"), credit="100")
    first = await world.start()
    for _ in range(PARTITIONS + 1):
        await world.call(seconds=1)
    first.kill()
    await world.let_the_store_forget()
    world.switch._ids = itertools.repeat(0)
    return await world.start()


async def use_an_id_that_is_too_old_to_be_remembered(world):
    await forget_the_first_id(world)
    await world.call(seconds=120)
    assert await balance(world.runtime) == 100 - (PARTITIONS + 1) - 2


@pytest.mark.usefixtures("short_memory")
@in_world
async def test_an_id_that_a_dialler_chose_is_a_new_call_however_old_its_first_use(world):
    world.switch.has_chosen_ids = True
    await use_an_id_that_is_too_old_to_be_remembered(world)
    assert [cdr.quantity for cdr in await world.cdrs() if cdr.id.startswith("pbx:leg0")] == [1, 120]
    assert (await audit(world.runtime)).faults == []


@pytest.mark.usefixtures("short_memory")
@in_world
async def test_the_audit_names_an_old_id_that_looks_like_the_switchs_own(world):
    await use_an_id_that_is_too_old_to_be_remembered(world)
    assert (
        "acme: there is a second, different CDR pbx:leg0, of 2.0000." in (await audit(world.runtime)).faults
    )


@pytest.mark.usefixtures("short_memory")
@in_world
async def test_a_chosen_id_is_a_new_call_also_if_that_ends_before_the_archive_answers(world):
    world.switch.has_chosen_ids = True
    daemon = await forget_the_first_id(world)
    world.switch.links.remove(daemon.link)
    call = await world.call(seconds=120)
    world.switch.links.append(daemon.link)
    for event in ("dialled", "answered", "ended"):  # in one read, as after a stall
        daemon.link.carry(event, call)
    await sleep(1)
    assert await balance(world.runtime) == 100 - (PARTITIONS + 1) - 2
