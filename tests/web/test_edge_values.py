"""Made-up requests seldom get past the first check. These are sound but for one extreme value."""

import itertools

NOW = "2026-03-17T12:00:00Z"
CALL = {
    "number": "0612345678",
    "account": "acme",
    "endpoint": "anna",
    "caller": "1",
    "trunk": "t",
    "answer": NOW,
}
ADDON = {"addon": "pool", "line": "anna", "units": 2, "at": "2026-02-01", "override": True}
RECORD = {
    "account": "acme",
    "line": "anna",
    "start": NOW,
    "number": "0612345678",
    "quantity": 1,
    "caller": "",
}
TERMS = {"credit_limit": "5", "low_balance": "1", "max_calls": 9, "email": "", "address": "", "suspended": ""}
# {n} differs from one request to the next.
SOUND = [
    ("POST", "accounts", {"name": "new{n}", "plan": "telfort/opmaat", "start": NOW}),
    ("PATCH", "accounts/acme", TERMS),
    ("POST", "accounts/acme/lines", {"name": "line{n}", "variant": "", "start": NOW, "numbers": []}),
    ("POST", "accounts/acme/addons", ADDON | {"addon": "bel-weekbundel", "units": 1, "reference": "r{n}"}),
    ("POST", "accounts/acme/addons/resize", ADDON),
    ("POST", "accounts/acme/addons/end", ADDON),
    ("POST", "accounts/acme/topups", {"amount": "9", "reference": "r{n}", "note": ""}),
    ("POST", "accounts/acme/adjustments", {"amount": "-1", "reference": "r{n}"}),
    ("POST", "usage", RECORD | {"id": "u{n}"}),
    ("POST", "calls/authorise", CALL | {"id": "a{n}"}),
    ("POST", "calls/end", CALL | {"id": "e{n}", "seconds": 5}),
    ("POST", "accounts/acme/plan", {"plan": "allbest/unlimited", "start": "2026-06-01", "override": True}),
    ("GET", "quote", {"account": "acme", "number": "0612345678", "quantity": 1, "at": NOW, "caller": ""}),
    ("GET", "accounts/acme", {"at": NOW}),
    ("GET", "cdrs", {"from": NOW, "to": NOW, "number": "", "account": "", "cursor": ""}),
    ("GET", "revenue", {"until": NOW, "zone": "UTC", "days": 366}),
    ("DELETE", "accounts/acme/lines/anna", {"at": "2026-09-01", "override": "true"}),
]
TEXTS = [
    "", "\0", "+", "²٣", "😀|{", "9" * 199, "9000000000",
    "1970-01-01T00:00:00+23:59", "2200-12-31T23:59:59-23:59",
]  # fmt: skip
NUMBERS = [-1, 0, 2**31, 2**50, 2**63, 10**30]


def extremes(value):
    if isinstance(value, list):
        return [[text] for text in TEXTS]
    return TEXTS if isinstance(value, str) else [] if isinstance(value, bool) else NUMBERS


async def test_no_extreme_value_gives_a_500_and_a_refusal_changes_nothing(api):
    await api.add_account(plan="telfort/opmaat", credit="1000.00")
    await api.post("accounts/acme/lines", name="anna")
    await api.post("accounts/acme/addons", addon="pool")
    serial, wrong = itertools.count(), []

    def stored():
        return api.runtime.ledger.do(
            "acme", lambda wallet: (wallet.account, dict(wallet.counters), set(wallet.reservations))
        )

    for method, path, sound in SOUND:
        for change in ({name: extreme} for name, value in sound.items() for extreme in extremes(value)):
            n = next(serial)
            fields = {
                name: value.format(n=n) if "{n}" in str(value) else value for name, value in sound.items()
            }
            fields |= change
            before = await stored()
            if method in ("GET", "DELETE"):
                reply = await api(method, path, **fields)
            else:
                reply = await api(method, path, {"records": [fields]} if path == "usage" else fields)
            if reply.status >= 500 or (reply.status >= 400 and await stored() != before):
                wrong.append((path, change, reply.status))
    assert not wrong
    # What was accepted must not spoil what is read later.
    await api.runtime.exporter.drain()
    for path in ("accounts", "calls", "cdrs", "alerts", "revenue", "accounts/acme/invoices/2026-03"):
        await api.get(path)
