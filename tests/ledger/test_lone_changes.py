"""A step is stored, however little it does."""

import pytest

from rater.errors import ConflictError
from rater.ledger.entries import Alert
from rater.ledger.keys import partition_of
from rater.ledger.ledger import Ledger
from rater.ledger.wallet import Wallet
from rater.units.money import NANOS
from tests.support.archives import make_cdr
from tests.support.customers import customer
from tests.support.model_world import in_world
from tests.support.runtimes import all_alerts, all_cdrs


@in_world
async def test_a_cdr_or_an_alert_alone_reaches_the_archive(world):
    runtime, alert = world.runtime, Alert(id="a", kind="unrated", account="acme", at_us=1, message="")
    await runtime.ledger.do("acme", lambda wallet: wallet.cdrs.append(make_cdr("free", "0")))
    await runtime.ledger.do("acme", lambda wallet: wallet.alerts.append(alert))
    assert ([cdr.id for cdr in await all_cdrs(runtime)], await all_alerts(runtime)) == (["free"], [alert])


@in_world
async def test_a_mark_alone_is_stored_and_outlasts_the_export_only_if_it_is_for_ever(world):
    def seen(name):
        return Ledger(world.store).do("acme", lambda wallet: wallet.seen(name))

    await world.runtime.ledger.do("acme", lambda wallet: wallet.mark("call"))
    await world.runtime.ledger.do("acme", lambda wallet: wallet.mark("payment", forever=True))
    assert (await seen("call"), await seen("payment")) == (True, True)
    await world.let_the_store_forget()
    assert (await seen("call"), await seen("payment")) == (False, True)


def test_a_balance_can_be_nine_thousand_million_and_no_more():
    wallet = Wallet("acme")
    wallet.post("topup", 9_000_000_000 * NANOS, "", 0)
    with pytest.raises(ConflictError, match="would pass"):
        wallet.post("topup", 1, "", 0)


@in_world
async def test_each_lone_change_reaches_the_copy_from_which_a_lost_store_is_rebuilt(world):
    runtime, partition = world.runtime, partition_of("acme")

    async def copied(step):
        await runtime.ledger.do("acme", step)
        await runtime.exporter.drain()
        return runtime.archive.store_copy.wallets(partition)["acme"]

    await copied(lambda wallet: wallet.post("topup", 1, "", 0))
    assert b"account" in await copied(lambda wallet: wallet.set_account(customer("allbest/per-minute")))
    assert b"standing" in await copied(lambda wallet: wallet.set_standing(b"{}"))
    assert b"n:told" in await copied(lambda wallet: wallet.set_counter("told", 1))
    await copied(lambda wallet: wallet.mark("payment", forever=True))
    assert runtime.archive.store_copy.references(partition) == [b"payment"]
