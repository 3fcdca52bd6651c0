"""A plan that is neither built in nor a file here may be in the settings' `tariffs_dir`."""

import os
from contextlib import suppress

from rater.errors import RaterError


def find_plan(given: str) -> str:
    from rater.tariff.sources import is_builtin

    if is_builtin(given) or os.path.isfile(os.path.expanduser(given)):
        return given
    from rater.runtime.settings import load_settings

    with suppress(RaterError, OSError):  # the command says what is wrong with the plan or the settings
        folder = load_settings(secrets=False).tariffs_dir
        for name in (given, f"{given}.toml"):
            if os.path.isfile(folder / name):
                return str(folder / name)
    return given
