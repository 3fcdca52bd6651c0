import asyncio
import logging
import re
from contextlib import asynccontextmanager
from typing import get_args

import pytest

from rater.alerts import dispatcher as dispatcher
from rater.alerts.dispatcher import Dispatcher, retry_seconds
from rater.alerts.kinds import TITLES, Kind
from rater.alerts.settings import AlertSettings
from rater.monitoring.metrics import Metrics
from rater.records.archive import ARCHIVE_FILE, Archive
from rater.records.settings import RecordsSettings
from rater.units.times import DAY_US, now_us
from tests.support.archives import add
from tests.support.programs import ROOT
from tests.support.receivers import mail_receiver, web_receiver
from tests.support.waiting import eventually


@pytest.fixture
def archive(tmp_path):
    opened = Archive(RecordsSettings(), tmp_path)
    yield opened
    opened.close()


@asynccontextmanager
async def delivering(archive, **settings):
    """Gives a function that reads a metric."""
    metrics = Metrics()
    task = asyncio.create_task(
        Dispatcher(AlertSettings(first_retry_seconds=0.01, **settings), archive, metrics).run()
    )
    try:
        yield lambda name, **labels: metrics.registry.get_sample_value(name, labels)
    finally:
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task


async def emptied(archive, channel):
    await eventually(lambda: archive.alerts.pending(channel) == 0, f"{channel} to have nothing pending")


def test_every_kind_is_known_to_the_settings_and_the_manual():
    listed = set(re.findall(r"^\| `([a-z-]+)` \|", (ROOT / "docs" / "alerts.md").read_text(), re.MULTILINE))
    assert set(TITLES) == set(get_args(Kind)) <= listed


async def test_with_no_channel_alerts_are_logged_and_counted_from_zero(archive, make_alert, caplog):
    add(archive, alerts=[make_alert("from-a-command", "unrated")])
    async with delivering(archive) as metric:
        assert {metric("rater_alerts_total", kind=kind) for kind in TITLES} == {0}
        await eventually(lambda: metric("rater_alerts_total", kind="unrated") == 1)
    async with delivering(archive) as metric:
        add(archive, alerts=[make_alert("later", "cap")])
        await eventually(lambda: metric("rater_alerts_total", kind="cap") == 1)
        assert metric("rater_alerts_total", kind="unrated") == 0
    assert [line.alert for line in caplog.records if line.message == "alert"] == ["from-a-command", "later"]


async def test_a_failed_delivery_is_repeated_until_it_is_taken(archive, make_alert, caplog):
    caplog.set_level(logging.INFO, "rater")
    async with web_receiver() as receiver, delivering(archive, webhook=[receiver.settings()]) as metric:
        receiver.statuses = [500, 404, 429]
        add(archive, alerts=[make_alert()])
        await eventually(lambda: metric("rater_alerts_delivered_total", channel="webhook:default") == 1)
        await eventually(lambda: metric("rater_alerts_pending", channel="webhook:default") == 0)
        assert metric("rater_alert_delivery_failures_total", channel="webhook:default") == 3
    assert receiver.ids() == ["a1"] * 4
    assert "path-secret" not in str([vars(line) for line in caplog.records])


def test_the_pause_doubles_up_to_its_limit():
    for attempt, seconds in [(1, 5), (2, 10), (3, 20), (8, 640), (9, 900), (100_000, 900)]:
        assert 0.8 * seconds <= retry_seconds(AlertSettings(), attempt) <= seconds


async def test_a_stuck_receiver_holds_up_no_other_channel(archive, make_alert):
    async with web_receiver() as stuck, web_receiver() as quick, mail_receiver() as mail:
        stuck.answering.clear()
        hooks = [stuck.settings(name="stuck", timeout_seconds=120), quick.settings(name="quick")]
        async with delivering(archive, webhook=hooks, email=mail.settings()) as metric:
            add(archive, alerts=[make_alert(f"a{n}") for n in range(20)])
            await eventually(lambda: len(quick.requests) == len(mail.mails) == 20 and stuck.requests)
            await eventually(lambda: metric("rater_alerts_total", kind="low-balance") == 20)
            assert metric("rater_alerts_pending", channel="webhook:stuck") == 20
            stuck.answering.set()
            await emptied(archive, "webhook:stuck")
    assert sorted(stuck.ids()) == sorted(f"a{n}" for n in range(20))


async def test_an_alert_in_flight_when_the_daemon_ends_is_sent_again(archive, make_alert, monkeypatch):
    async with web_receiver() as receiver:
        receiver.answering.clear()
        async with delivering(archive, webhook=[receiver.settings()]):
            add(archive, alerts=[make_alert()])
            await eventually(lambda: receiver.requests)
        receiver.answering.set()
        monkeypatch.setattr(dispatcher, "now_us", lambda: now_us() + DAY_US)  # past the lease
        async with delivering(archive, webhook=[receiver.settings()]):
            await emptied(archive, "webhook:default")
    assert receiver.ids() == ["a1", "a1"]


async def test_two_daemons_on_one_archive_send_and_count_each_alert_once(archive, make_alert):
    async with (
        web_receiver() as receiver,
        delivering(archive, webhook=[receiver.settings()]) as one,
        delivering(archive, webhook=[receiver.settings()]) as other,
    ):
        add(archive, alerts=[make_alert(f"a{n}", "cap") for n in range(40)])
        await eventually(lambda: len(receiver.requests) >= 40)
        await emptied(archive, "webhook:default")
        await eventually(lambda: sum(read("rater_alerts_total", kind="cap") for read in (one, other)) == 40)
    assert len(receiver.ids()) == len(set(receiver.ids())) == 40


async def test_each_receiver_gets_the_kinds_it_asked_for(archive, make_alert):
    async with web_receiver() as hook, mail_receiver() as mail:
        email = mail.settings(kinds=["unrated"], customer_kinds=["low-balance"])
        add(archive, alerts=[make_alert("no-address")])
        add(archive, alerts=[make_alert(kind, kind, email="zoe@example.com") for kind in TITLES])
        async with delivering(archive, webhook=[hook.settings(kinds=["cap"])], email=email):
            await eventually(lambda: hook.requests and len(mail.mails) >= 2)
            for channel in ("webhook:default", "email:ops@example.com", "customer-email"):
                await emptied(archive, channel)
    assert hook.ids() == ["cap"]
    assert [message["Subject"] for message in mail.sent_to("ops@example.com")] == ["[rater] Unrated usage"]
    assert [message["Subject"] for message in mail.sent_to("zoe@example.com")] == ["Low balance"]


async def test_one_bad_mailbox_brings_the_others_no_repeats(archive, make_alert):
    async with mail_receiver() as mail:
        mail.refusals = {"full@example.com": "452 4.2.2 Full", "gone@example.com": "550 5.1.1 Unknown"}
        email = mail.settings(to=["ops@example.com", "full@example.com"], customer_kinds=["low-balance"])
        async with delivering(archive, email=email) as metric:
            add(archive, alerts=[make_alert(email="gone@example.com")])
            await eventually(lambda: metric("rater_alert_delivery_failures_total", channel="email") >= 3)
            await eventually(lambda: metric("rater_alerts_abandoned_total", channel="customer-email") == 1)
            await eventually(lambda: mail.mails)
            mail.refusals = {}
            await eventually(lambda: len(mail.mails) >= 2)
    assert [each.recipients for each in mail.mails] == [["ops@example.com"], ["full@example.com"]]


@pytest.mark.parametrize(("hours", "outcome"), [(0, "delivered"), (24, "abandoned")])
async def test_an_old_alert_is_given_up_only_if_the_settings_say_so(
    archive, make_alert, monkeypatch, hours, outcome
):
    archive.alerts.claim("webhook:default", now_us(), 0)
    add(archive, alerts=[make_alert()])
    monkeypatch.setattr(dispatcher, "now_us", lambda: now_us() + 2 * DAY_US)
    async with web_receiver() as receiver:
        receiver.statuses = [500]
        async with delivering(archive, webhook=[receiver.settings()], give_up_hours=hours) as metric:
            await eventually(lambda: metric(f"rater_alerts_{outcome}_total", channel="webhook:default") == 1)


async def test_delivery_goes_on_after_an_outage_of_the_archive(archive, make_alert, tmp_path, caplog):
    (tmp_path / ARCHIVE_FILE).mkdir()
    async with web_receiver() as receiver, delivering(archive, webhook=[receiver.settings()]):
        await eventually(lambda: "alerts are held up" in caplog.messages)
        (tmp_path / ARCHIVE_FILE).rmdir()
        add(archive, alerts=[make_alert()])
        await eventually(lambda: receiver.ids() == ["a1"])
