"""Who runs a command, for the history and the journal."""

import os
import pwd


def command_actor() -> str:
    """Where all share one user, as in a container, RATER_ACTOR tells them apart."""
    name = os.environ.get("RATER_ACTOR") or os.environ.get("SUDO_USER")
    if not name:
        try:
            name = pwd.getpwuid(os.getuid()).pw_name
        except KeyError:
            name = f"#{os.getuid()}"
    return "cli:" + "".join(char if char.isprintable() else "?" for char in name[:64])
