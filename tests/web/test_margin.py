from rater.switch.settings import SwitchSettings, TrunkSettings
from tests.support.carriers import carrier_plan
from tests.support.web import serving


async def test_usage_over_http_has_its_cost_and_adds_up_to_a_margin(tmp_path):
    switch = SwitchSettings(name="pbx1", trunk=[TrunkSettings(name="a", cost_plan=carrier_plan(tmp_path))])
    async with serving(tmp_path, switch=[switch]) as api:
        await api.add_account()
        await api.use({"trunk": "a"}, {"number": "0201234567"})
        assert {cdr["cost"] for cdr in (await api.get("cdrs"))["cdrs"]} == {"0.0333", None}
        [row] = (await api.get("margin?by=account&from=2026-03-17"))["rows"]
        # By the price list, 0.0765 and a minute at 0.069, rounded up.
        assert (row["name"], row["revenue"], row["margin"], row["unknown_cost_cdrs"]) == (
            "acme",
            "0.15",
            "0.1167",
            1,
        )
        for query in ("by=plan", "zone=Mars", "from=2026-03-02&to=2026-03-01"):
            assert 400 <= (await api("GET", f"margin?{query}")).status < 500
