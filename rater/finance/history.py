"""An operator's change, as the command and the API show it."""

import msgspec

from rater.ledger.history import Change
from rater.units.times import format_time


class ChangeView(msgspec.Struct):
    """`before` and `after` hold only what differs. A value that was not set is left out."""

    id: str
    at: str
    actor: str
    action: str
    account: str
    subject: str
    before: dict[str, str]
    after: dict[str, str]


def change_view(it: Change) -> ChangeView:
    return ChangeView(
        it.id, format_time(it.at_us), it.actor, it.action, it.account, it.subject, it.before, it.after
    )
