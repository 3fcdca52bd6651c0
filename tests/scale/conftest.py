import tempfile
from pathlib import Path

import pytest

from rater.demo.asterisk import SimulatedAsterisk
from rater.ledger.embedded import server_program
from tests.support.callers import Callers
from tests.support.programs import require_program
from tests.support.redis_groups import Security


@pytest.fixture
def folder():
    """For the servers. Its path is short enough for Unix sockets."""
    with tempfile.TemporaryDirectory(prefix="rater-") as name:
        yield Path(name)


@pytest.fixture
def valkey():
    return server_program()


@pytest.fixture
def redis():
    return require_program("redis-server")


@pytest.fixture
def security(folder):
    return Security(folder)


@pytest.fixture
async def callers():
    switch = SimulatedAsterisk()
    await switch.start()
    yield Callers(switch)
    await switch.stop()
