"""Who is acting, and the record of what they changed.

A change that is a ledger step is committed with that step. One that must work while the store and the archive
are down, such as revoking a token, waits in a file in `data_dir` until the exporter takes it.
"""

import logging
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import msgspec

from rater.machine.disk import write_whole
from rater.units.times import now_us

log = logging.getLogger(__name__)

Values = dict[str, str]

RATER_ITSELF = "rater"
_actor = ContextVar("actor", default="")
_TAG = b"\xa4type\xa6change"  # how a packed change begins, after the length of its map


class Change(msgspec.Struct, kw_only=True, tag="change"):
    """`before` and `after` hold only what differs. A value that was not set is left out."""

    id: str
    at_us: int
    actor: str  # like cli:anna, api:billing or console:admin
    action: str  # docs/history.md lists them
    account: str = ""
    subject: str = ""  # the line, add-on, reference, invoice, CDR, plan, token or call
    before: Values = {}
    after: Values = {}


encode_change = msgspec.msgpack.Encoder().encode
decode_change = msgspec.msgpack.Decoder(Change).decode


def is_change(packed: bytes) -> bool:
    return packed.startswith(_TAG, 1)


def current_actor() -> str:
    """Empty where rater acts by itself."""
    return _actor.get()


@contextmanager
def acting_as(actor: str) -> Iterator[None]:
    token = _actor.set(actor)
    try:
        yield
    finally:
        _actor.reset(token)


def new_change(
    action: str, subject: str, before: Values, after: Values, account: str = "", actor: str | None = None
) -> Change:
    return Change(
        id=secrets.token_hex(10),
        at_us=now_us(),
        actor=(current_actor() if actor is None else actor) or RATER_ITSELF,
        action=action,
        account=account,
        subject=subject,
        before=before,
        after=after,
    )


def leave_change(data_dir: Path, change: Change) -> None:
    """The change has been made, so a full disk must not make it look as if it had failed."""
    path = data_dir / f"change-{change.id}.waiting"
    try:
        write_whole(path, encode_change(change))
        path.chmod(0o644)  # root may have written it; the folder keeps others out
    except FileNotFoundError:
        pass  # the exporter has taken it already
    except OSError as error:
        log.error("a change is not in the history", extra={"change": repr(change), "error": str(error)})


def waiting_changes(data_dir: Path) -> list[Path]:
    return list(data_dir.glob("change-*.waiting"))
