"""How a carrier writes numbers, learnt from calls that both sides have."""

import re
from collections import Counter
from collections.abc import Iterable

# The calling codes of one and two digits. All others have three.
_CALLING_CODE = re.compile(r"\+([17]|2[07]|3[0-469]|4[013-9]|5[1-8]|6[0-6]|8[1246]|9[0-58]|[0-9]{3})")
_LONGEST_CODE = 6
_USUAL = {"+": "+", "00": "+", "011": "+"}


class NumberForms:
    def __init__(self, pairs: Iterable[tuple[str, str]]) -> None:
        """Each pair is their number and ours."""
        seen: Counter[tuple[str, str, int]] = Counter()
        for theirs, ours in pairs:
            if code := _CALLING_CODE.match(ours):
                if theirs.endswith(ours[1:]):
                    seen[theirs[: len(theirs) - len(ours) + 1], "+", 0] += 1
                elif theirs.endswith(national := ours[code.end() :]):
                    head = theirs[: -len(national)]
                    # With nothing in front, only the length tells national from international.
                    seen[head, code[0], 0 if head else len(theirs)] += 1
        # What a few calls share by chance is no form.
        self._forms = [form for form, count in seen.most_common() if count * 20 > seen.total()]
        usual = [(head, full, 0) for head, full in _USUAL.items()]
        self._longest_first = sorted([*self._forms, *usual], key=lambda form: (-len(form[0]), not form[2]))

    def in_words(self) -> list[str]:
        """Such as `0 for +31`."""
        return list(
            dict.fromkeys(
                f"{head} for {full}" if head else f"no {full}"
                for head, full, _ in self._forms
                if head != full
            )
        )

    def read(self, theirs: str) -> str:
        """As +E.164, if it has one of the forms."""
        for head, full, length in self._longest_first if len(theirs) > _LONGEST_CODE else ():
            if theirs.startswith(head) and length in (0, len(theirs)):
                return full + theirs[len(head) :]
        return theirs

    def same(self, theirs: str, ours: str) -> bool:
        """For two numbers that end alike."""
        if theirs.endswith(ours.lstrip("+0")):
            return True
        code = _CALLING_CODE.match(ours)
        national = ours[code.end() :] if code else ours
        return theirs in (national, f"0{national}") or self.read(theirs) == ours
