"""Where the files that ship with rater are, in a wheel and in a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_IN_WHEEL = (_PACKAGE / "_data").is_dir()

TARIFFS = _PACKAGE / "_data" / "tariffs" if _IN_WHEEL else _PACKAGE.parent / "config" / "tariffs"
DEPLOY = _PACKAGE / "_data" / "deploy" if _IN_WHEEL else _PACKAGE.parent / "deploy"
