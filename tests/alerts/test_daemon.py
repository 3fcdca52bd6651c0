import json

from rater.demo.asterisk import SimulatedAsterisk
from rater.units.times import SECOND_US
from tests.support.receivers import WEBHOOK_SECRET, web_receiver
from tests.support.runtimes import FIXED, add_account, balance, use, write_plan
from tests.support.sites import Site
from tests.support.waiting import eventually


async def test_the_daemon_sends_what_a_command_raised_and_charges_calls_while_the_receiver_hangs(tmp_path):
    pbx = SimulatedAsterisk()
    await pbx.start()
    async with web_receiver() as receiver:
        receiver.answering.clear()
        webhook = {"url": receiver.url, "secret": WEBHOOK_SECRET, "timeout_seconds": 120}
        with Site(tmp_path, pbx, **{"[alerts.webhook]": webhook}) as site:
            async with site.runtime() as runtime:
                await add_account(runtime, write_plan(tmp_path, "1.00"), credit="2.50")
                await use(runtime, "2026-03-02T10:00Z", FIXED, 60)  # to below the low balance of 2.00
                await site.start()
                [request] = await eventually(lambda: receiver.requests)

                call = pbx.dial(FIXED, account="acme")
                pbx.answer(call, ago_us=SECOND_US)
                await eventually(lambda: call.deadline_us)
                pbx.hang_up(call)

                async def is_charged():
                    return await balance(runtime) < 1

                await eventually(is_charged)
                assert (await site.metrics())["rater_alerts_pending"] >= 1
                # The log is a channel with a task of its own, so it may be behind the webhook.
                await eventually(lambda: "kind=low-balance account=acme" in site.log())
                await site.stop()
    await pbx.stop()
    assert json.loads(request.body)["data"]["details"] == {"balance": "1.50"}
    assert WEBHOOK_SECRET not in site.log()
