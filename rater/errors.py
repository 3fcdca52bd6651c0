"""Errors that are the user's to mend. Their text says where, what, and what to do."""


class RaterError(Exception):
    """Shown as one message, with no traceback."""


class FieldError(RaterError):
    """A wrong value. `field` names the argument or JSON key that held it."""

    def __init__(self, field: str, message: str) -> None:
        super().__init__(field, message)
        self.field = field
        self.message = message

    def __str__(self) -> str:
        return f"{self.field}: {self.message}"


class NotFoundError(RaterError):
    """No such account, line, CDR or invoice."""


class ConflictError(RaterError):
    """The request is well formed, but clashes with what is stored."""


class NoPriceError(RaterError):
    """The tariff has no price for this usage, which is therefore `unrated`."""


class StoreDownError(RaterError):
    """Redis or the archive did not answer."""


class MismatchError(StoreDownError):
    """The store and the archive do not belong together. Calls meet it as they meet an outage."""
