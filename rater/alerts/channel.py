"""What the dispatcher needs of a way to deliver alerts."""

import os
import socket
import ssl
from abc import ABC, abstractmethod

from rater.errors import RaterError
from rater.ledger.entries import Alert


class DeliveryError(RaterError):
    """The receiver did not take the alert. The text holds no secret."""


class UndeliverableError(DeliveryError):
    """Trying again cannot help."""


class Channel(ABC):
    name: str  # keeps its place in the outbox
    label: str  # in logs and metrics, so without an address
    at_once: int
    timeout_seconds: float

    @abstractmethod
    def wants(self, alert: Alert) -> bool: ...

    @abstractmethod
    async def send(self, alert: Alert) -> None:
        """Return within `timeout_seconds` if the receiver took it, or raise DeliveryError."""

    @abstractmethod
    async def probe(self) -> str:
        """Reach the receiver without sending anything, and say how far that got; or raise DeliveryError."""


def tls_context(ca_file: str, table: str) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file or None)
    except OSError as error:
        cause = "it holds no certificate in PEM form" if isinstance(error, ssl.SSLError) else error.strerror
        raise RaterError(f"{table}, tls_ca_file: {ca_file} cannot be used: {cause}.") from None


def network_failure(error: OSError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted: {error.verify_message}"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {error.reason}"
    if isinstance(error, socket.gaierror):
        return f"its name cannot be looked up: {error.strerror}"
    if isinstance(error, TimeoutError):
        return "no answer in time"
    return os.strerror(error.errno) if error.errno else "the connection failed"
