"""The number in a dial string that has pauses, punctuation or keys for the far end."""

import re
from itertools import accumulate

WHOLE_DIGITS = 7  # no public number is shorter
_SHORT_CODE_DIGITS = 3
_DIAL_STRING = re.compile(r"[0-9*#+wWpP,() .-]*[0-9][0-9*#wWpP,() .-]*")
_PAUSES = re.compile(r"[wWpP,]+")
_SEPARATORS = re.compile(r"[() .-]")
_SERVICE_CODE = re.compile(r"^[*#]\d{2,3}[*#]?")


def without_pauses(number: str) -> str:
    """A pause early in a number waits for a dial tone. After a whole number, keys for the far end follow."""
    if number.isdigit() or not _DIAL_STRING.fullmatch(number):
        return number
    starts = list(accumulate(_PAUSES.split(_SEPARATORS.sub("", number))))
    for least in (WHOLE_DIGITS, _SHORT_CODE_DIGITS):
        for start in starts:
            if len(_SERVICE_CODE.sub("", start)) >= least:
                # A closing # says that the number is complete.
                return (
                    start.removesuffix("#")
                    if start[-WHOLE_DIGITS:-1].isdigit() and least == WHOLE_DIGITS
                    else start
                )
    return starts[-1]
