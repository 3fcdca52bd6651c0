from concurrent.futures import ThreadPoolExecutor

from rater.ledger.entries import Alert
from rater.units.times import DAY_US, now_us
from tests.support.archives import add

LEASE_US = 1000


def alert(alert_id, account="acme"):
    return Alert(id=alert_id, kind="low-balance", account=account, at_us=0, message="Low")


def claimed(archive, channel, at_us):
    return [(claim.alert.id, claim.attempt) for claim in archive.alerts.claim(channel, at_us, LEASE_US)]


def test_each_channel_delivers_an_alert_until_it_gets_through(archive):
    add(archive, alerts=[alert("a"), alert("a")])
    now = now_us()
    [first] = archive.alerts.claim("webhook", now, LEASE_US)
    archive.alerts.retry_later(first, now + 5000, "503\0")
    assert claimed(archive, "webhook", now + 4999) == []
    assert archive.alerts.pending("webhook") == 1
    [second] = archive.alerts.claim("webhook", now + 5000, LEASE_US)
    archive.alerts.delivered(second)
    add(archive, alerts=[alert("a")])
    assert claimed(archive, "webhook", now + 99_000) == []
    assert archive.alerts.pending("webhook") == 0
    assert claimed(archive, "email", now) == [("a", 1)]


def test_a_claim_passes_on_when_its_lease_ends_and_the_old_holder_cannot_undo_that(archive):
    add(archive, alerts=[alert("a")])
    now = now_us()
    [stale] = archive.alerts.claim("webhook", now, LEASE_US)
    assert claimed(archive, "webhook", now + LEASE_US - 1) == []
    assert claimed(archive, "webhook", now + LEASE_US) == [("a", 2)]
    archive.alerts.give_up(stale, "too late")
    assert claimed(archive, "webhook", now + 2 * LEASE_US) == [("a", 3)]


def test_two_senders_never_hold_one_alert(archive):
    add(archive, alerts=[alert(f"a{n}") for n in range(100)])
    now = now_us()
    with ThreadPoolExecutor(4) as pool:
        claims = [
            claim for some in pool.map(lambda _: claimed(archive, "x", now), range(8)) for claim in some
        ]
    assert sorted(claims) == sorted((f"a{n}", 1) for n in range(100))


def test_a_new_channel_is_spared_old_alerts_but_a_known_one_misses_none(archive):
    assert claimed(archive, "known", now_us()) == []
    add(archive, alerts=[alert("a")])
    next_week = now_us() + 7 * DAY_US
    assert archive.alerts.pending("known") == 1
    assert claimed(archive, "new", next_week) == []
    assert claimed(archive, "known", next_week) == [("a", 1)]


def test_recent_alerts_come_newest_first(archive):
    add(archive, alerts=[alert("a"), alert("b", "bolt"), alert("c")])
    assert [found.id for found in archive.alerts.recent(2)] == ["c", "b"]
    assert archive.alerts.recent(account="bolt") == [alert("b", "bolt")]
