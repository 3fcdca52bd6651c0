"""E-mail addresses that are safe to put in a header and in an SMTP command."""

import re

# Narrower than the standard: no quotes or comments, and no "?", with which an encoded word could hide a line.
_LOCAL = re.compile(r"[\w#$&'*+/=^`{}~-]+(\.[\w#$&'*+/=^`{}~-]+)*", re.ASCII)
_DOMAIN = re.compile(r"[A-Za-z0-9-]+(\.[A-Za-z0-9-]+)*")
_LONGEST = 254


def plain_address(text: str) -> str | None:
    """The address in ASCII, or None if the text is anything but one address."""
    local, _, domain = text.rpartition("@")
    try:
        domain = domain.encode("idna").decode()
    except UnicodeError:
        return None
    address = f"{local}@{domain}"
    fits = _LOCAL.fullmatch(local) and _DOMAIN.fullmatch(domain) and len(address) <= _LONGEST
    return address if fits else None
