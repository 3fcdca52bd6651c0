"""Real-time call rating for Asterisk and FreeSWITCH.

The names in `__all__` are the whole public Python API, and keep working in every later release.
Everything in the subpackages is internal.
"""

from typing import TYPE_CHECKING

from rater.errors import NoPriceError, RaterError

if TYPE_CHECKING:
    from rater.rating.quote import Quote, quote

__all__ = ["NoPriceError", "Quote", "RaterError", "quote"]


def __getattr__(name: str) -> object:
    # Imported on first use, so that commands which price nothing start quickly.
    if name in __all__:
        import importlib

        return getattr(importlib.import_module("rater.rating.quote"), name)
    raise AttributeError(f"module 'rater' has no attribute {name!r}")
