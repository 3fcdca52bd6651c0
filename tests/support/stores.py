"""Fixtures with a real store: the embedded server, in the test's own folder."""

import pytest

from rater.ledger.ledger import Ledger
from rater.ledger.settings import StoreSettings
from rater.ledger.store import Store


@pytest.fixture
async def store(tmp_path):
    opened = await Store.open(StoreSettings(timeout_seconds=20), tmp_path / "state")
    yield opened
    await opened.close()


@pytest.fixture
def ledger(store):
    return Ledger(store)
