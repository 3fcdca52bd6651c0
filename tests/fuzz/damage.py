"""Small changes to a good input, of the kinds that break parsers."""

import io
import re
import zipfile

_ODD = [
    *b"0 -1 1e999 1e-999 NaN 0.0 00 + ++ , ; \" ' ( ) [ ] { } - x * # / : . = % \\ %00 %ff \xff".split(),
    *b"0001-01-01 9999-12-31T23:59:59 2026-02-30 24:00 99:99 1-99999 0/0 1048576".split(),
    *map(str.encode, "²٣１\u200bß\n\r\t \0"),
    *(b"", b"9" * 20, b"9" * 5000, b"1 " * 3000, b"(" * 3000, b"a" * 70_000, b"1," * 3000, b" " * 30_000),
]
_TOKEN = re.compile(rb"[0-9][0-9.:-]*|[A-Za-z_]+|.", re.DOTALL)
_VALUE = re.compile(rb"""(?<=[,;>"=])[^,;<>"\r\n]+|(?<=: )[^\r\n]+""")


def _changed(data, samples, chance):
    lines = data.splitlines(keepends=True) or [b""]
    at = chance.randrange(len(lines))
    kind = chance.randrange(10)
    if kind == 0:
        del lines[at]
    elif kind == 1:
        lines.insert(at, chance.choice(chance.choice([lines, chance.choice(samples).splitlines(True)])))
    elif kind == 2:
        lines[at] = lines[at][: chance.randint(0, len(lines[at]))]
    elif spans := [found.span() for found in (_TOKEN if kind < 6 else _VALUE).finditer(lines[at][:5000])]:
        start, end = chance.choice(spans)
        other = chance.choice(_VALUE.findall(chance.choice(samples)[:5000]) or [b""])
        new = other if kind == 9 else chance.choice(_ODD)
        lines[at] = lines[at][:start] + new + lines[at][chance.choice([start, end, end]) :]
    return b"".join(lines)


def _keeping_lengths(data, samples, chance):
    """Damages one frame of an Event Socket and mends its length, so that the damage gets past the framing."""
    head = chance.choice(list(re.finditer(rb"Content-Length: (\d+)\n(Content-Type: \S+\n\n)", data)))
    end = head.end() + int(head[1])
    body = _changed(data[head.end() : end], samples, chance)
    return b"%sContent-Length: %d\n%s%s%s" % (data[: head.start()], len(body), head[2], body, data[end:])


def damaged(data, samples, chance):
    if data.startswith(b"PK"):
        packed = io.BytesIO()
        with zipfile.ZipFile(io.BytesIO(data)) as good, zipfile.ZipFile(packed, "w", 8) as bad:
            chosen = chance.choice(
                [*good.namelist(), *(n for n in good.namelist() if "sheet" in n or "content" in n)]
            )
            for name in good.namelist():
                text = good.read(name)
                bad.writestr(name, damaged(text, [text], chance) if name == chosen else text)
        whole = bytearray(packed.getvalue())
        if chance.random() < 0.3:
            whole[chance.randrange(len(whole))] = chance.randrange(256)
        return bytes(whole)
    if re.search(rb"Content-Length: \d+\nContent-Type: \S+\n\n", data) and chance.random() < 0.8:
        return _keeping_lengths(data, samples, chance)
    for _ in range(chance.choice([1, 1, 2, 3, 6])):
        data = _changed(data, samples, chance)
    return data
