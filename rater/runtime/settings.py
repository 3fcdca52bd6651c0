"""The settings file: finding it, reading it, and filling in secrets from files or the environment."""

import os
from pathlib import Path
from typing import Literal

import msgspec

from rater.alerts.settings import AlertSettings
from rater.billing.settings import BillingSettings, InvoiceSettings
from rater.carriers.exchange import ExchangeRates, ExchangeRateSettings
from rater.carriers.settings import RoutingSettings
from rater.charging.settings import ChargingSettings, FraudSettings
from rater.errors import FieldError, RaterError
from rater.ledger.settings import StoreSettings
from rater.readers.tomlfile import read_toml
from rater.records.settings import RecordsSettings
from rater.switch.settings import SwitchSettings, split_listen
from rater.tariff.sources import resolve_plan
from rater.units.money import parse_amount
from rater.units.times import parse_zone

SETTINGS_FORMAT = 1
DEFAULT_FILE = "rater.toml"


class HttpSettings(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    listen: str = "127.0.0.1:9480"  # empty is off
    customer_listen: str = ""  # serves the customer's page alone; empty is off

    @property
    def address(self) -> tuple[str, int]:
        return split_listen(self.listen)


class LogSettings(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["text", "json"] = "text"


class Settings(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    format: int = SETTINGS_FORMAT
    data_dir: Path = Path("state")
    tariffs_dir: Path = Path("tariffs")  # the tariff files that the HTTP API may name
    switch: list[SwitchSettings] = []
    exchange_rate: list[ExchangeRateSettings] = []
    store: StoreSettings = msgspec.field(default_factory=StoreSettings)
    charging: ChargingSettings = msgspec.field(default_factory=ChargingSettings)
    fraud: FraudSettings = msgspec.field(default_factory=FraudSettings)
    routing: RoutingSettings = msgspec.field(default_factory=RoutingSettings)
    records: RecordsSettings = msgspec.field(default_factory=RecordsSettings)
    alerts: AlertSettings = msgspec.field(default_factory=AlertSettings)
    billing: BillingSettings = msgspec.field(default_factory=BillingSettings)
    invoice: InvoiceSettings = msgspec.field(default_factory=InvoiceSettings)
    http: HttpSettings = msgspec.field(default_factory=HttpSettings)
    log: LogSettings = msgspec.field(default_factory=LogSettings)


def settings_path() -> Path:
    if given := os.environ.get("RATER_CONFIG"):
        return Path(given)
    if not Path(DEFAULT_FILE).exists():
        raise RaterError(
            f"there is no {DEFAULT_FILE} here. Give --config FILE, set RATER_CONFIG, "
            "or write one with `rater init`."
        )
    return Path(DEFAULT_FILE)


def load_settings(path: Path | None = None, secrets: bool = True) -> Settings:
    """Relative paths in the file are relative to its folder. Without `secrets`, no other file is read."""
    path = path or settings_path()
    settings = read_toml(path, Settings)
    try:
        _check(settings)
        folder = path.absolute().parent
        settings.data_dir = folder / settings.data_dir.expanduser()
        settings.tariffs_dir = folder / settings.tariffs_dir.expanduser()
        for trunk in (trunk for switch in settings.switch for trunk in switch.trunk if trunk.cost_plan):
            trunk.cost_plan = resolve_plan(trunk.cost_plan, folder)
        if not secrets:
            return settings
        _fill_in(settings, folder, [])
        for number, switch in enumerate(settings.switch, 1):
            if switch.watched and not switch.secret:
                raise FieldError(f"switch #{number}", "give secret, secret_file or secret_env.")
    except FieldError as error:
        raise RaterError(f"{path}, {error}") from None
    return settings


def _check(settings: Settings) -> None:
    if settings.format != SETTINGS_FORMAT:
        raise FieldError("format", f"this rater reads format {SETTINGS_FORMAT}, not {settings.format}.")
    for field, text in (
        ("charging, low_balance", settings.charging.low_balance),
        ("fraud, spend_per_hour", settings.fraud.spend_per_hour),
    ):
        if parse_amount(text, field) < 0:
            raise FieldError(field, "it cannot be negative.")
    ExchangeRates(settings.exchange_rate)
    for key, listen in (("listen", settings.http.listen), ("customer_listen", settings.http.customer_listen)):
        try:
            if listen:
                split_listen(listen)
        except ValueError:
            raise FieldError(f"http, {key}", 'write it as host:port, like "127.0.0.1:9480".') from None
    if settings.http.customer_listen and not settings.http.listen:
        raise FieldError("http, customer_listen", "it needs `listen`, which is empty.")
    if (
        settings.http.customer_listen == settings.http.listen
        and settings.http.listen
        and settings.http.address[1]
    ):
        raise FieldError("http, customer_listen", "it is the same as `listen`. Give it a port of its own.")
    for number, switch in enumerate(settings.switch, 1):
        if switch.cdr_timezone:
            parse_zone(switch.cdr_timezone, f"switch #{number}, cdr_timezone")
        for earlier in settings.switch[: number - 1]:
            if earlier.name == switch.name:
                raise FieldError(
                    f"switch #{number}, name", f"{switch.name!r} is used twice. Give each its own."
                )
            if switch.watched and earlier.address == switch.address:
                raise FieldError(
                    f"switch #{number}",
                    f"{switch.address} is {earlier.name!r} too, so calls would be charged twice. Remove one.",
                )


def _fill_in(table: msgspec.Struct, folder: Path, place: list[str]) -> None:
    """Wherever a table has X, X_file and X_env, set X from the one that is given. Resolve paths."""
    names = table.__struct_fields__
    for name in names:
        value = getattr(table, name)
        if isinstance(value, msgspec.Struct):
            _fill_in(value, folder, [*place, name])
        elif isinstance(value, list):
            for number, item in enumerate(value, 1):
                if isinstance(item, msgspec.Struct):
                    _fill_in(item, folder, [*place, f"{name} #{number}"])
        elif name in ("tls_ca_file", "cdr_file", "font_file") and value:
            setattr(table, name, str(folder / value))
        elif f"{name}_env" in names:
            file, variable = getattr(table, f"{name}_file"), getattr(table, f"{name}_env")
            if file or variable:
                field = ", ".join([*place, f"{name}_file" if file else f"{name}_env"])
                if value or (file and variable):
                    raise FieldError(field, f"give only one of {name}, {name}_file and {name}_env.")
                setattr(table, name, _secret(field, folder / file if file else None, variable))


def _secret(field: str, file: Path | None, variable: str) -> str:
    from rater.readers.sheets.decoding import read_text

    try:
        secret = read_text(file).strip() if file else os.environ.get(variable, "")
    except OSError as error:
        raise FieldError(field, f"{file} cannot be read: {error.strerror}.") from None
    source = file or f"the environment variable {variable}"
    if not secret:
        raise FieldError(field, f"{source} is empty or not set.")
    if any(character in secret for character in "\r\n\0"):
        raise FieldError(field, f"{source} must hold one line of text.")
    return secret
