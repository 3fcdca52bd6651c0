import pytest

from rater.demo.asterisk import SimulatedAsterisk


@pytest.fixture
async def sim():
    simulated = SimulatedAsterisk()
    await simulated.start()
    yield simulated
    await simulated.stop()
