"""`rater doctor`: each check says what it found and, if that is wrong, what to do."""

import asyncio
import os
import shutil
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack
from pathlib import Path

from rater.alerts.channel import Channel, DeliveryError
from rater.alerts.dispatcher import make_channels
from rater.alerts.kinds import TEST
from rater.errors import MismatchError, RaterError
from rater.ledger.entries import Alert
from rater.machine.disk import check_owner
from rater.readers.tomlfile import load_toml
from rater.records.archive import Archive
from rater.runtime.runtime import Runtime
from rater.runtime.settings import Settings, load_settings
from rater.setup.daemon_checks import check_customer_page, check_daemon
from rater.setup.kamailio import check_kamailio
from rater.setup.results import Level, Result, failed, guarded, passed, skipped, warned
from rater.setup.store_checks import check_store
from rater.setup.tariff_checks import check_tariffs
from rater.switch.asterisk.diagnose import diagnose as diagnose_asterisk
from rater.switch.freeswitch.diagnose import diagnose as diagnose_freeswitch
from rater.switch.settings import SwitchSettings
from rater.units.times import now_us

_DIAGNOSES = {"asterisk": diagnose_asterisk, "freeswitch": diagnose_freeswitch}
_LEAST_FREE_BYTES = 100 * 2**20
_LOW_FREE_BYTES = 2**30
_MOST_LAG_SECONDS = 60
_TRY_TRUNKS = "Call out over each trunk, and see that `rater cdr export` names it in the column `trunk`."


async def examine(path: Path, test_alert: bool = False) -> AsyncIterator[Result]:
    """A failing check stops only those that cannot do without it."""
    try:
        settings = load_settings(path)
    except RaterError as error:
        yield failed("settings", error)
        return
    async with AsyncExitStack() as stack:
        checks = [
            ("settings", _check_file(path)),
            ("data", _check_data(settings, stack)),
            *(
                (
                    f"switch {switch.name}",
                    _check_switch(switch) if switch.watched else check_kamailio(settings, switch),
                )
                for switch in settings.switch
            ),
            ("billing", _check_billing(settings)),
            ("alerts", _check_alerts(settings, test_alert)),
            ("daemon", check_daemon(settings)),
            ("customer page", check_customer_page(settings)),
        ]
        for name, check in checks:
            async for result in guarded(name, check):
                yield result
    if not settings.switch:
        yield warned("switch", "the settings name none, so no calls are watched", "Add a [[switch]] table.")


async def _check_file(path: Path) -> AsyncIterator[Result]:
    if path.stat().st_mode & 0o004 and _holds_secret(load_toml(path)):
        yield warned("settings", f"{path} holds a secret, and every user can read it", f"chmod o-r {path}")
    else:
        yield passed("settings", str(path))


def _holds_secret(value: object) -> bool:
    if isinstance(value, dict):
        return bool(value.get("secret") or value.get("password")) or _holds_secret(list(value.values()))
    if isinstance(value, list):
        return any(map(_holds_secret, value))
    return isinstance(value, str) and "://" in value and "@" in value


async def _check_data(settings: Settings, stack: AsyncExitStack) -> AsyncIterator[Result]:
    check_owner(settings.data_dir)
    folders = {"disk": settings.data_dir}
    if settings.records.format != "none":
        folders["CDR files"] = settings.data_dir / settings.records.folder
    for name, folder in folders.items():
        yield _disk_result(name, folder)
    async for result in guarded("archive", _check_archive(settings)):
        yield result
    try:
        runtime = await stack.enter_async_context(Runtime.open(settings))
    except (RaterError, OSError) as error:
        mend = "Check that the server runs, and [store] url." if settings.store.url else "Check data_dir."
        yield failed("store", error, mend)
        yield warned("tariffs", "not checked, as the accounts cannot be read", "Mend the store first.")
        return
    checks = {
        "store": check_store(runtime.store, settings.store),
        "export": _check_export(runtime),
        "tariffs": check_tariffs(runtime),
    }
    for name, check in checks.items():
        async for result in guarded(name, check):
            yield result


def _disk_result(name: str, folder: Path) -> Result:
    nearest = next(each for each in (folder, *folder.parents) if os.path.exists(each))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        mend = "Run this as the daemon's user, or give that user the folder."
        return Result(name, "fail", f"{nearest} is not a folder that this user can write in", mend)
    free_bytes = shutil.disk_usage(nearest).free
    detail = f"{free_bytes >> 20:,} MB free for {folder}"
    if free_bytes >= _LOW_FREE_BYTES:
        return passed(name, detail)
    level: Level = "warning" if free_bytes >= _LEAST_FREE_BYTES else "fail"
    return Result(name, level, detail, "Make room: calls cannot be charged on a full disk.")


async def _check_archive(settings: Settings) -> AsyncIterator[Result]:
    archive = Archive(settings.records, settings.data_dir)
    try:
        aside = sum((await asyncio.to_thread(archive.count_set_aside)).values())
    except RaterError as error:
        mend = (
            "Check the server, and archive_url."
            if settings.records.archive_url
            else "Check the file and its folder."
        )
        yield failed("archive", error, mend)
        return
    finally:
        archive.close()
    if aside:
        yield warned("archive", f"{aside:,} records are set aside in {archive.name}", "Run `rater audit`.")
    else:
        yield passed("archive", archive.name)


async def _check_export(runtime: Runtime) -> AsyncIterator[Result]:
    if isinstance(runtime.ledger.outage, MismatchError):
        yield failed("export", runtime.ledger.outage, "docs/lost-data.md explains each way out.")
    lag_seconds = await runtime.exporter.lag_seconds()
    if lag_seconds > _MOST_LAG_SECONDS:
        mend = "A running daemon does that. If one runs, see its log and `rater cdr readers`."
        yield warned("export", f"records have waited {lag_seconds:,.0f} s to be archived", mend)
    if runtime.late.waiting_batches:
        detail = f"{runtime.late.waiting_batches:,} files of finished calls wait on disk"
        yield warned("export", detail, "A running daemon settles them. If one runs, see its log.")


async def _check_switch(switch: SwitchSettings) -> AsyncIterator[Result]:
    if switch.cdr_file and not os.access(switch.cdr_file, os.R_OK):
        mend = "Check the path, and let the daemon's user read the file. A switch makes it at its first call."
        yield warned(f"{switch.name} CDR file", f"{switch.cdr_file} cannot be read", mend)
    for finding in await _DIAGNOSES[switch.kind](switch):
        check = f"{switch.name} {finding.check}"
        if not finding.checked:
            yield skipped(check, finding.detail, _TRY_TRUNKS if finding.check == "trunks" else "")
        else:
            level: Level = "fail" if not finding.ok else "warning" if finding.mend else "ok"
            yield Result(check, level, finding.detail, finding.mend)


async def _check_billing(settings: Settings) -> AsyncIterator[Result]:
    if first := settings.billing.post_fees_from:
        yield passed(
            "billing", "fees and tax go on the balance" + ("" if first == "always" else f" from {first}")
        )
    else:
        detail = "fees and tax stay off the balance, as [billing] post_fees_from is not set"
        yield warned("billing", detail, "`rater post-fees --dry-run` shows what setting it would change.")


async def _check_alerts(settings: Settings, send: bool) -> AsyncIterator[Result]:
    channels = make_channels(settings.alerts)
    if not channels:
        mend = "Set up [[alerts.webhook]] or [alerts.email], unless Prometheus tells you."
        yield warned("alerts", "they reach only the log, the console and the metrics", mend)
    for result in await asyncio.gather(*(_try_channel(channel, send) for channel in channels)):
        yield result


async def _try_channel(channel: Channel, send: bool) -> Result:
    at_us = now_us()
    alert = Alert(id=f"test-{at_us}", kind=TEST, account="", at_us=at_us, message="A test by rater doctor.")
    try:
        if send and channel.wants(alert):
            await channel.send(alert)
            return passed(channel.name, "it took a test alert")
        return passed(channel.name, await channel.probe())
    except DeliveryError as error:
        return Result(channel.name, "fail", str(error), "Check the receiver, and its table under [alerts].")
