"""A daemon that is told of the switch's CDR file heals an outage by itself."""

from asyncio import sleep

import pytest

from rater.switch.settings import SwitchSettings
from rater.units.times import to_datetime
from tests.support.model_world import in_world
from tests.support.runtimes import add_account, write_plan


def write_row(path, call):
    answer, end = (f"{to_datetime(at_us):%Y-%m-%d %H:%M:%S}" for at_us in (call.answered_us, call.ended_us))
    seconds = round(call.seconds)
    with path.open("a") as file:
        file.write(
            f'"acme","1001","{call.number}","office","","PJSIP/1001-{call.id}","PJSIP/trunk-{call.id}","Dial",'
            f'"PJSIP/{call.number}@trunk","{answer}","{answer}","{end}",{seconds},{seconds},"ANSWERED",'
            f'"DOCUMENTATION","{call.origin}",""\n'
        )


@pytest.mark.parametrize("rotated", [False, True])
@in_world
async def test_calls_that_ended_during_a_crash_get_their_true_seconds(world, rotated):
    path = world.folder / "Master.csv"
    world.settings.switch = [SwitchSettings(name="pbx", cdr_file=str(path), cdr_timezone="UTC")]
    await add_account(world.runtime, write_plan(world.folder, "0.60", "1/1"), credit="10")
    write_row(path, await world.call("0201111111", seconds=99))  # from before rater

    daemon = await world.start()
    write_row(path, await world.call("0202222222", seconds=10))
    cut_off = await world.call("0203333333")
    await sleep(2)
    daemon.kill()
    await sleep(28)
    world.switch.hang_up(cut_off)
    write_row(path, cut_off)
    if rotated:
        path.rename(f"{path}.1")
    write_row(path, await world.call("0204444444", seconds=20))

    for _ in range(2):
        daemon = await world.start()
        await sleep(10)
        daemon.kill()
        cdrs = [(cdr.number[-1], cdr.quantity, cdr.estimated) for cdr in await world.cdrs()]
        assert cdrs == [("2", 10, False), ("3", 30, False), ("4", 20, False)]
