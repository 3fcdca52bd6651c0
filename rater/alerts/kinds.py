"""The kinds of alert, and whom each concerns."""

from typing import Literal

from rater.ledger.entries import Alert

CustomerKind = Literal[
    "low-balance", "limit", "cap", "bundle", "bundle-ending", "bundle-ended", "call-cut", "fair-use",
    "spending-spike", "costly-calls", "fee-due", "fee-unpaid", "overdue",
]  # fmt: skip
Kind = Literal[CustomerKind, "unrated", "unlisted-trunk", "sold-at-a-loss", "lost-entry", "store-mismatch"]

# Sent by `rater doctor --test-alert`, and never stored.
TEST = "test"

TITLES: dict[str, str] = {
    "low-balance": "Low balance",
    "limit": "Credit nearly or wholly used",
    "cap": "Spending cap nearly or wholly used",
    "bundle": "Bundle nearly or wholly used",
    "bundle-ending": "A bundle is about to end",
    "bundle-ended": "A bundle has ended",
    "call-cut": "A call was cut",
    "fair-use": "Use above the fair-use threshold",
    "spending-spike": "Unusually high spending",
    "costly-calls": "Unusually many calls to costly destinations",
    "fee-due": "Too little credit for the coming fees",
    "fee-unpaid": "Fees are waiting to be paid",
    "overdue": "An invoice is overdue",
    "unrated": "Unrated usage",
    "unlisted-trunk": "A call left by a trunk that is not listed",
    "sold-at-a-loss": "A call was sold below its cost",
    "lost-entry": "The store has lost a change of a balance",
    "store-mismatch": "The store and the archive do not belong together",
}


def is_for_customer(alert: Alert) -> bool:
    # Whether a heavy user is warned is the operator's decision; the first notice is for the operator alone.
    return bool(alert.email) and (alert.kind != "fair-use" or "warning" in alert.details)
