"""Whether a row's status or comment blocks or withdraws it."""

import re
from functools import lru_cache

from rater.readers.sheets.titles import words

_BLOCKED = r"block(ed)?|barred|suspended|gesperrt|geblokkeerd|zablokowan\w+"
_WITHDRAWN = (
    r"delet(e|ed|ion)|remov(e|ed|al)|closed?|terminated|discontinued|withdrawn|expired|inactive|disabled"
    r"|geloscht|vervallen|usuniet\w+"
)
SAYS_BLOCKED = re.compile(rf"(?<!not )\b({_BLOCKED})\b")
_SAYS_WITHDRAWN = re.compile(rf"(?<!not )\b({_WITHDRAWN})\b")
_NO_STATUS = re.compile(r"\bblock (removed|lifted)\b|\b(number|new) block\b|\bno longer \w+")
_FILLER = (
    r"this|codes?|rate|destination|prefix|route|breakout|traffic|calls|is|are|to|be|will|has|been|now"
    r"|pending|temporarily"
)
_PLAIN_COMMENT = re.compile(
    rf"(({_FILLER}) )*({_BLOCKED}|{_WITHDRAWN})( ({_FILLER}))*( (due|for|on|as|since|until|by|effective) .*)?"
)
_UNCHANGED = re.compile(
    r"\b(no ?change|unchanged|not changed|same|nc|n c|unverandert|ongewijzigd|bez zmian)\b"
    r"|^(current|existing|u)$"
)
_CHANGED = re.compile(r"\b(new|add|inc|dec|up|down|chang|modif|neu|nieuw|now[aey]|erhoh|senk|verho|verla)")


@lru_cache(maxsize=1024)
def says_changed(text: str) -> bool | None:
    """Whether a status calls its row a change; None if it does not say."""
    if text.strip() == "=" or _UNCHANGED.search(words(text)):
        return False
    return True if _CHANGED.search(words(text)) else None


def read_status(text: str, title: str) -> tuple[bool, bool, bool]:
    """Whether the row is blocked, is withdrawn, or has a comment that only mentions such a word."""
    status = _NO_STATUS.sub("", words(text))
    blocked, withdrawn = bool(SAYS_BLOCKED.search(status)), bool(_SAYS_WITHDRAWN.search(status))
    if (blocked or withdrawn) and re.search("comment|remark|note", words(title)):
        clauses = re.split(r"[,;:.(]| - ", text)
        if not any(_PLAIN_COMMENT.fullmatch(words(clause)) for clause in clauses):
            return False, False, True
    return blocked, withdrawn, False
