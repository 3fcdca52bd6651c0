"""Takes alerts from the archive's outbox to each channel, at least once.

An alert is leased, sent, and only then marked as delivered, so a crash repeats it and never loses it. Each
channel has its own task and its own place in the outbox, so none waits for another.
"""

import asyncio
import logging
import random
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

from prometheus_client import Counter, Gauge

from rater.alerts.channel import Channel, DeliveryError, UndeliverableError
from rater.alerts.kinds import TITLES
from rater.alerts.mail import CustomerMail, MailServer, OperatorMail
from rater.alerts.settings import AlertSettings
from rater.alerts.webhook import Webhook
from rater.errors import RaterError
from rater.monitoring.metrics import Metrics
from rater.records.archive import Archive
from rater.records.outbox import Delivery
from rater.units.times import SECOND_US, now_us

log = logging.getLogger(__name__)
T = TypeVar("T")

# The log and the metrics are a channel too. So they also get what commands raised, and what was raised
# while no daemon ran, and daemons that share an archive count each alert once between them.
_LOG_CHANNEL = "log"
_LOG_AT_ONCE = 200
_POLL_SECONDS = 0.5
_LEASE_MARGIN_SECONDS = 30
_HOUR_US = 3600 * SECOND_US


def make_channels(settings: AlertSettings) -> list[Channel]:
    channels: list[Channel] = [Webhook(webhook) for webhook in settings.webhook]
    if settings.email:
        server = MailServer(settings.email)
        channels += [OperatorMail(server, address) for address in settings.email.to]
        if settings.email.customer_kinds:
            channels.append(CustomerMail(server))
    return channels


def retry_seconds(settings: AlertSettings, attempt: int) -> float:
    doubled = settings.first_retry_seconds * (1 << min(attempt - 1, 30))
    # Uneven, so that what failed together does not come back together.
    return min(doubled, settings.longest_retry_seconds) * random.uniform(0.8, 1)


class Dispatcher:
    def __init__(self, settings: AlertSettings, archive: Archive, metrics: Metrics) -> None:
        """Raises RaterError if a channel's settings cannot be used."""
        self._settings = settings
        self._outbox = archive.alerts
        self._channels = make_channels(settings)
        # Not the loop's own pool, in which calls wait for the archive and the spool.
        self._thread = ThreadPoolExecutor(1, "alerts")
        self._waiting: dict[Channel, int] = {}

        def by_channel(name: str, text: str) -> Counter:
            return Counter(name, text, ["channel"], registry=metrics.registry)

        self._raised = Counter("rater_alerts", "Alerts raised.", ["kind"], registry=metrics.registry)
        self._delivered = by_channel("rater_alerts_delivered", "Alerts that a receiver took.")
        self._failures = by_channel("rater_alert_delivery_failures", "Attempts that failed.")
        self._abandoned = by_channel("rater_alerts_abandoned", "Alerts that will not be tried again.")
        self._pending = Gauge(
            "rater_alerts_pending", "Alerts not delivered yet.", ["channel"], registry=metrics.registry
        )
        # A series that first appears at 1 shows no increase in Prometheus.
        for kind in TITLES:
            self._raised.labels(kind)
        for label in (_LOG_CHANNEL, *(channel.label for channel in self._channels)):
            for metric in (self._delivered, self._failures, self._abandoned, self._pending):
                metric.labels(label)

    async def run(self) -> None:
        """Deliver until cancelled."""
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(_repeat(_LOG_CHANNEL, self._log_some))
                for channel in self._channels:
                    tasks.create_task(_repeat(channel.label, partial(self._deliver_some, channel)))
        finally:
            self._thread.shutdown(wait=False)

    async def _log_some(self) -> bool:
        claimed = await self._claim(_LOG_CHANNEL, 0, _LOG_AT_ONCE)
        for alert in (delivery.alert for delivery in claimed):
            fields = {"alert": alert.id, "kind": alert.kind, "account": alert.account, "text": alert.message}
            log.warning("alert", extra=fields)
        if claimed:
            await self._ask(self._outbox.delivered, *claimed)
            self._delivered.labels(_LOG_CHANNEL).inc(len(claimed))
            self._pending.labels(_LOG_CHANNEL).set(await self._ask(self._outbox.pending, _LOG_CHANNEL))
        for delivery in claimed:
            self._raised.labels(delivery.alert.kind).inc()
        return bool(claimed)

    async def _deliver_some(self, channel: Channel) -> bool:
        """False if there is nothing to do, or the receiver needs a pause."""
        claimed = await self._claim(channel.name, channel.timeout_seconds, channel.at_once)
        await self._count_pending(channel)
        done = await asyncio.gather(*(self._attempt(channel, each) for each in claimed))
        if finished := [delivery for delivery, ok in zip(claimed, done, strict=True) if ok]:
            await self._ask(self._outbox.delivered, *finished)
        return bool(finished)

    async def _attempt(self, channel: Channel, delivery: Delivery) -> bool:
        alert = delivery.alert
        if not channel.wants(alert):
            return True
        fields = {"alert": alert.id, "channel": channel.label, "attempt": delivery.attempt}
        try:
            await channel.send(alert)
        except Exception as error:
            self._failures.labels(channel.label).inc()
            fields |= {"account": alert.account, "error": str(error)}
            if isinstance(error, UndeliverableError) or self._is_too_old(delivery):
                await self._ask(self._outbox.give_up, delivery, str(error))
                self._abandoned.labels(channel.label).inc()
                log.error("alert not delivered; giving up", extra=fields)
            else:
                pause_seconds = retry_seconds(self._settings, delivery.attempt)
                fields["retry_seconds"] = round(pause_seconds)
                log.warning(
                    "alert not delivered", extra=fields, exc_info=not isinstance(error, DeliveryError)
                )
                due_us = now_us() + int(pause_seconds * SECOND_US)
                await self._ask(self._outbox.retry_later, delivery, due_us, str(error))
            return False
        self._delivered.labels(channel.label).inc()
        log.info("alert delivered", extra=fields)
        return True

    def _is_too_old(self, delivery: Delivery) -> bool:
        # By `seq`, the time it was archived: an alert about an imported record can be old from the start.
        hours = self._settings.give_up_hours
        return bool(hours) and now_us() - delivery.seq > hours * _HOUR_US

    async def _count_pending(self, channel: Channel) -> None:
        self._waiting[channel] = await self._ask(self._outbox.pending, channel.name)
        total = sum(count for other, count in self._waiting.items() if other.label == channel.label)
        self._pending.labels(channel.label).set(total)

    async def _claim(self, name: str, send_seconds: float, limit: int) -> list[Delivery]:
        lease_us = int((send_seconds + _LEASE_MARGIN_SECONDS) * SECOND_US)
        return await self._ask(lambda: self._outbox.claim(name, now_us(), lease_us, limit))

    async def _ask(self, method: Callable[..., T], *arguments: object) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, method, *arguments)


async def _repeat(label: str, step: Callable[[], Awaitable[bool]]) -> None:
    """No failure here may end the daemon, and with it the control of calls."""
    failure = ""
    while True:
        busy = False
        try:
            busy = await step()
            failure = ""
        except Exception as error:
            if repr(error) != failure:
                fields = {"channel": label, "error": str(error)}
                log.error("alerts are held up", extra=fields, exc_info=not isinstance(error, RaterError))
            failure = repr(error)
        await asyncio.sleep(0 if busy else _POLL_SECONDS)
