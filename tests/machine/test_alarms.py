import asyncio

import pytest

from rater.machine.alarms import Alarms
from tests.support.virtual_time import run_in_virtual_time


def rung_after(monkeypatch, prepare, ring=lambda alarms, item: None):
    async def main():
        loop, rung = asyncio.get_running_loop(), {}
        await asyncio.sleep(0.37)
        began = loop.time()

        def note(item):
            assert item not in rung
            rung[item] = loop.time() - began
            ring(alarms, item)

        alarms = Alarms(note)
        prepare(alarms)
        await asyncio.sleep(1000)
        return rung

    return run_in_virtual_time(main, monkeypatch)


def test_near_and_distant_alarms_ring_on_time(monkeypatch):
    delays = [0, 0.4, 2.999, 3, 3.001, 4.63, 150.25, 150.5, 600]
    rung = rung_after(monkeypatch, lambda alarms: [alarms.set(each, each) for each in delays])
    assert rung == {each: pytest.approx(each, abs=1e-4) for each in delays}


def test_an_alarm_is_replaced_by_the_next_and_a_cancelled_one_is_silent(monkeypatch):
    def prepare(alarms):
        for item in ("sooner", "later", "never"):
            alarms.set(item, 100)
        alarms.set("sooner", 1)
        alarms.set("later", 200)
        alarms.cancel("never")
        alarms.cancel("unknown")

    assert rung_after(monkeypatch, prepare) == pytest.approx({"sooner": 1, "later": 200}, abs=1e-4)


def test_one_that_fails_or_cancels_another_does_not_upset_the_rest(monkeypatch):
    def ring(alarms, item):
        alarms.cancel("b")
        raise ValueError(item)

    rung = rung_after(monkeypatch, lambda alarms: [alarms.set(item, 1) for item in "abc"], ring)
    assert list(rung) == ["a", "c"]
