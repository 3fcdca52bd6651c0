"""The payer of a call that stays among our own lines, and of one that is reported late or twice."""

from asyncio import sleep

import pytest
from msgspec.structs import replace

from rater.errors import ConflictError, FieldError
from rater.ledger.calls import Call, EndedCall, Reservation
from rater.ledger.keys import shared_key
from rater.rating.parties import Parties
from rater.units.times import SECOND_US, now_us
from rater.web.http_switch import RemoteCall, RemoteEnd
from tests.support.model_world import in_world
from tests.support.runtimes import FIXED, MOBILE, add_account, add_line, balance, write_plan

GLOBEX, BERLIN = "0205552001", "+493055520010"


async def two_accounts(world):
    """A second costs a cent."""
    plan = write_plan(world.folder, "0.60", "1/1")
    for name in ("acme", "globex"):
        await add_account(world.runtime, plan, name, credit="10")
    await add_line(world.runtime, "1001", numbers=["0205551001"])
    await add_line(world.runtime, "2001", account="globex", numbers=[GLOBEX])
    await world.runtime.directory.sync()


@in_world
async def test_the_caller_pays_for_a_call_to_one_of_our_lines_and_the_called_for_one_from_a_trunk(world):
    await two_accounts(world)
    await add_account(world.runtime, "komro/komrotel", "german")
    await add_line(world.runtime, "3001", account="german", numbers=[BERLIN])
    await world.runtime.directory.sync()
    for given, account, on_net in (
        ({"number": GLOBEX}, "acme", "network"),
        ({"number": "+31205551001"}, "acme", "fixed"),
        ({"number": "2001", "called_endpoint": "2001"}, "acme", "network"),
        ({"number": "1999", "called_endpoint": "1999"}, "acme", "fixed"),
        ({"number": "12345678", "called_endpoint": "tie"}, "acme", "fixed"),
        ({"number": "123456789", "called_endpoint": "tie"}, "acme", ""),
        ({"number": "+3112", "called_endpoint": "tie"}, "acme", ""),
        ({"number": "0612", "called_endpoint": "tie"}, "acme", ""),
        ({"number": "03055520010"}, "acme", ""),  # in the caller's country, this is not Berlin
        ({"number": "03055520010", "account_code": "german"}, "german", "fixed"),
        ({"number": GLOBEX, "direction": "in"}, "globex", ""),
        ({"number": GLOBEX, "direction": "in", "account_code": "globex"}, "globex", ""),
        ({"number": FIXED, "direction": "in"}, "acme", ""),
    ):
        found = world.runtime.payers.find(Parties(**{"account_code": "acme"} | given), "pbx", now_us())
        assert (given, found.account, found.on_net) == (given, account, on_net)
    colleague = Call(id="pbx:a", switch="pbx", parties=Parties(account="acme", on_net="fixed"))
    assert world.runtime.payers.keep(colleague, Parties(number=MOBILE, trunk="trunk")).on_net == ""


@in_world
async def test_an_account_code_takes_only_a_line_of_its_own_account(world):
    await two_accounts(world)
    await add_line(world.runtime, "all", account="globex", endpoints=["@globex.example"])
    await world.runtime.directory.sync()
    for given, payer in (
        ({"account_code": "acme", "payer_number": "0205551001"}, ("acme", "1001", "code")),
        ({"account_code": "acme", "endpoint": "2001"}, ("acme", "2001", "code")),
        ({"account_code": "acme", "payer_number": GLOBEX}, ("acme", GLOBEX, "code")),
        ({"account_code": "globex", "direction": "in", "number": GLOBEX}, ("globex", "2001", "code")),
        ({"endpoint": "7@globex.example"}, ("globex", "all", "endpoint")),
        ({"endpoint": "7"}, ("", "7", "")),
    ):
        found = world.runtime.payers.find(Parties(**given), "pbx", now_us())
        assert (found.account, found.line, found.found_by) == payer


def ended(account, answered_us, seconds, source="live", **facts):
    parties = Parties(number=FIXED, trunk="trunk", account=account)
    call = Call(
        id="pbx:a",
        switch="pbx",
        parties=parties,
        source=source,
        dialled_us=answered_us,
        answered_us=answered_us,
    )
    return EndedCall(call=call, ended_us=answered_us + seconds * SECOND_US, **facts)


@in_world
async def test_a_true_end_corrects_the_account_that_paid_the_estimate(world):
    await two_accounts(world)
    answered_us, late = now_us() - 100 * SECOND_US, world.runtime.late
    await late.settle(ended("acme", answered_us, 20, estimated=True))
    assert not await late.settle(ended("acme", answered_us, 30))  # until the estimate is in the archive
    await world.runtime.exporter.drain()
    assert await late.settle(ended("acme", answered_us, 10, estimated=True))
    true_end = ended("globex", answered_us + 5 * SECOND_US, 30, "api")
    await world.runtime.ledger.do("globex", lambda wallet: wallet.reserve(Reservation(call=true_end.call)))
    assert await late.settle(true_end)
    assert [cdr.quantity for cdr in await world.cdrs()] == [30]
    assert [await balance(world.runtime, name) * 100 for name in ("acme", "globex")] == [970, 1000]


@pytest.mark.parametrize(
    ("source", "apart", "estimated", "charged"),
    [("api", 3, False, [20, 30]), ("api", 2, False, [20]), ("api", 3, True, [20]), ("live", 3, False, [20])],
)
@in_world
async def test_an_end_on_disk_with_a_charged_id_is_another_call_only_if_its_switch_gave_another_answer(
    world, source, apart, estimated, charged
):
    await two_accounts(world)
    answered_us, late = now_us() - 100 * SECOND_US, world.runtime.late
    await late.settle(ended("acme", answered_us, 20, source))
    late.add(ended("acme", answered_us + apart * SECOND_US, 30, source, estimated=estimated))
    for _ in range(2):
        await late.drain()
        await world.runtime.exporter.drain()
    assert ([cdr.quantity for cdr in await world.cdrs()], late.waiting_batches) == (charged, 0)


@in_world
async def test_an_end_over_http_may_be_repeated_with_a_rounded_answer_but_with_no_other_length(world):
    await two_accounts(world)
    http, answer = (await world.start()).http, now_us() // SECOND_US - 100

    def end(shift, seconds):
        return http.end(
            RemoteEnd(id="a", number=FIXED, account="acme", answer=answer + shift, seconds=seconds)
        )

    for shift in (0, 2, -2):
        await end(shift, 30)
    for shift, seconds in ((0, 31), (3, 30)):
        with pytest.raises(ConflictError, match="another time of answer or length"):
            await end(shift, seconds)
    assert await balance(world.runtime) * 100 == 970


@in_world
async def test_the_operator_can_hang_up_only_a_watched_call_that_is_up(world):
    await two_accounts(world)
    daemon = await world.start()
    await daemon.authorise("asker", MOBILE)
    call = await world.call()
    await sleep(9.5)
    ids = ("ticket/pbx:asker", "pbx:unknown", f"pbx:{call.id}")
    assert [daemon.charger.hang_up(each) for each in ids] == [False, False, True]
    await sleep(6)
    assert [(cdr.quantity, cdr.cut) for cdr in await world.cdrs()] == [(10, "operator")]


@in_world
async def test_over_http_a_running_call_is_remembered_for_a_day_and_its_answer_may_be_rounded(world):
    await two_accounts(world)
    http, answer = (await world.start()).http, now_us() // SECOND_US
    call = {"id": "a", "number": FIXED, "account": "acme"}
    with pytest.raises(FieldError, match="give the time of the answer"):
        await http.end(RemoteEnd(**call, seconds=30))
    for shift in (-0.4, 0):
        assert (await http.authorise(RemoteCall(**call, answer=answer + shift))).allowed
    assert await world.store.run([("TTL", shared_key("said:api/calls:a"))]) == [
        pytest.approx(86_400, abs=3600)
    ]


@in_world
async def test_an_end_is_kept_through_a_full_disk_a_broken_file_and_a_slow_archive(world):
    await two_accounts(world)
    late, folder = world.runtime.late, world.settings.data_dir / "spool"
    late.add(ended("globex", now_us() - 100 * SECOND_US, 20))
    await late.written()
    (broken,) = folder.iterdir()
    broken.write_bytes(b"\xc1")

    def full(calls):
        del late._spool.write
        raise OSError("no space is left")

    async def slow(cdr_id):
        del late.archived
        await sleep(60)  # by then the store may have forgotten that it charged this id

    late._spool.write, late.archived = full, slow
    late.add(ended("acme", now_us() - 100 * SECOND_US, 30))
    for cents in (1000, 970):
        await late.drain()
        assert await balance(world.runtime) * 100 == cents
    assert [*folder.iterdir()] == [broken]


@in_world
async def test_the_archives_copy_stands_in_only_for_the_accounts_that_the_store_has_lost(world):
    await two_accounts(world)
    directory = world.runtime.directory
    await directory.stand_in(
        replace(directory.accounts["acme"], name=name, max_calls=1) for name in ("acme", "lost")
    )
    assert [directory.accounts[name].max_calls for name in ("acme", "lost")] == [None, 1]
