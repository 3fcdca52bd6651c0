"""How many parts a text message is sent in (3GPP TS 23.038 and 23.040)."""

_GSM_BASIC = frozenset(
    "@£$¥èéùìòÇ\nØø\rÅåΔ_ΦΓΛΩΠΨΣΘΞÆæßÉ !\"#¤%&'()*+,-./0123456789:;<=>?"
    "¡ABCDEFGHIJKLMNOPQRSTUVWXYZÄÖÑÜ§¿abcdefghijklmnopqrstuvwxyzäöñüà"
)
_GSM_ESCAPED = frozenset("\f^{}\\[~]|€")  # two septets each


def parts(text: str) -> int:
    if set(text) <= _GSM_BASIC | _GSM_ESCAPED:
        sizes, alone, in_part = [1 + (letter in _GSM_ESCAPED) for letter in text], 160, 153
    else:
        sizes, alone, in_part = [1 + (ord(letter) > 0xFFFF) for letter in text], 70, 67
    if sum(sizes) <= alone:
        return 1
    count, used = 1, 0
    for size in sizes:
        # A character that takes two places is never cut between parts.
        if used + size > in_part:
            count, used = count + 1, 0
        used += size
    return count
