import pytest

from rater.alerts import dispatcher as dispatcher
from rater.ledger.entries import Alert
from rater.units.times import now_us


@pytest.fixture(autouse=True)
def quick_polls(monkeypatch):
    monkeypatch.setattr(dispatcher, "_POLL_SECONDS", 0.01)


@pytest.fixture
def make_alert():
    def make(alert_id="a1", kind="low-balance", **fields):
        usual = {"account": "acme", "at_us": now_us(), "message": "The balance of acme is down to 1.50 EUR."}
        return Alert(id=alert_id, kind=kind, **{**usual, **fields})

    return make
