"""Why a call is refused or cut."""

NO_CREDIT = "no-credit"
LIMIT_REACHED = "limit-reached"
SUSPENDED = "suspended"
BARRED = "barred"
TOO_MANY_CALLS = "too-many-calls"
NO_PRICE = "no-price"
UNKNOWN_ACCOUNT = "unknown-account"
LOW_MARGIN = "low-margin"
STORE_DOWN = "store-down"
BY_OPERATOR = "operator"
NOT_RENEWED = "not-renewed"
REASONS = (
    NO_CREDIT, LIMIT_REACHED, SUSPENDED, BARRED, TOO_MANY_CALLS, NO_PRICE, UNKNOWN_ACCOUNT, STORE_DOWN,
    BY_OPERATOR, NOT_RENEWED, LOW_MARGIN,
)  # fmt: skip
