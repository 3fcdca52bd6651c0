"""The routes that work on a whole month, or on many CDRs."""

import asyncio

from rater.web import kept


async def test_a_number_is_found_as_people_type_it(api):
    await api.add_account()
    await api.use(*({"number": number} for number in ("+12125550123", "+31612345678", "+441134960123")))
    for number, forms in {
        "+12125550123": ["2125550123", "(212) 555-0123", "1-212-555-0123", "555.0123", "+1 212", "212555"],
        "+31612345678": ["06-12345678", "0031 6 1234", "011 31 6 12345678", "+31 (0)6 12345678"],
        "+441134960123": ["0113 496 0123"],
    }.items():
        for typed in forms:
            assert [cdr["number"] for cdr in (await api.get("cdrs", number=typed))["cdrs"]] == [number], typed
    for typed in ("%", "+_", "555", "2125550124"):
        assert not (await api.get("cdrs", number=typed))["cdrs"], typed


async def test_a_month_closes_once_and_names_the_account_that_cannot(api):
    await api.add_account(start="2026-03-01")
    await api.add_account("behind")
    await api.use({}, {"account": "behind"}, {"account": "behind", "start": "2026-02-17T12:00:00Z"})
    await api.post("months/2026-03/close", dry_run=True)
    assert not (await api.get("invoices"))["invoices"]
    done = await api.post("months/2026-03/close")
    assert [each["account"] for each in done["invoices"]] == ["acme"]
    assert [each["account"] for each in done["failures"]] == ["behind"]
    assert not (await api.post("months/2026-03/close"))["invoices"]
    assert "no mail server" in (await api("POST", "months/2026-03/mail", {})).body["error"]


async def test_earnings_are_worked_out_again_only_if_that_is_quick(api, monkeypatch):
    async def revenue():
        return (await api.get("months/2026-03/earnings"))["earnings"][0]["revenue"]

    await api.add_account(start="2026-03-01")
    await api.use({})
    monkeypatch.setattr(kept, "_SLOW_SECONDS", 3600)
    first, other = await asyncio.gather(*(api.get("months/2026-03/earnings") for _ in range(2)))
    assert first == other  # also in their time, so they shared the work
    assert first["earnings"] == (await api.get("months/2026-03"))["earnings"]
    await api.use({"start": "2026-03-18T12:00:00Z", "quantity": 6000})
    monkeypatch.setattr(kept, "_SLOW_SECONDS", 0)
    second = await revenue()
    await api.use({"start": "2026-03-19T12:00:00Z", "quantity": 6000})
    assert await revenue() == second != first["earnings"][0]["revenue"]
