"""Calls on a switch that we do not watch, which asks over the API and holds the timer itself."""

from rater.charging.call import Call
from rater.charging.granting import Grant, grant
from rater.charging.late import LateCalls
from rater.charging.rules import Rules
from rater.errors import StoreDownError
from rater.ledger.ledger import Ledger
from rater.ledger.wallet import Wallet
from rater.units.times import now_us, started_seconds

# A client asks shortly before its time is up, and may repeat itself.
_AHEAD_SECONDS = 15


async def grant_remote(ledger: Ledger, late: LateCalls, rules: Rules, call: Call) -> Grant:
    """Authorise the call, or renew its grant."""
    if await late.archived(call.id):
        return Grant(settled=True)
    at_us = now_us()

    def step(wallet: Wallet) -> Grant:
        hold = wallet.holds.get(call.id)
        have = (hold and hold.granted) or 0
        answered_us = (hold and hold.answered_us) or call.answered_us
        due = answered_us and have <= started_seconds(answered_us, at_us) + _AHEAD_SECONDS
        return grant(wallet, rules, call, at_us, beyond=have if due else 0)

    return await ledger.do(call.account, step)


async def end_remote(late: LateCalls, call: Call) -> None:
    """Settle it, or else put it on disk to be settled later."""
    try:
        if await late.settle(call):
            return
    except StoreDownError:
        pass
    late.add(call)
    await late.written()
