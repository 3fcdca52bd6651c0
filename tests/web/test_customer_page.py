"""The customer's page in headless Chromium."""

import pytest
from playwright.async_api import expect

from tests.support.console import browsing

pytestmark = pytest.mark.system

MARKUP = "<img src=x onerror=alert(1)>"


async def test_the_login_leads_a_customer_to_its_own_page(api):
    await api.add_account(MARKUP, "telfort/opmaat", start="2026-03-01")
    await api.post(f"accounts/{MARKUP}/lines", name="anna", start="2026-03-01")
    await api.post(f"accounts/{MARKUP}/addons", addon="pool", line="anna", units=2)
    await api.use(
        *({"account": MARKUP, "line": "anna", "start": f"2026-03-{n:02}T12:00:00Z"} for n in range(2, 28))
    )
    number = (await api.post(f"accounts/{MARKUP}/invoices/2026-03/close"))["number"]
    async with browsing(api) as page:
        await page.get_by_label("Token").fill(api.tokens.add("anna", "customer", MARKUP))
        await page.keyboard.press("Enter")
        await expect(page.get_by_role("heading", level=1)).to_have_text(MARKUP)

        await expect(page.get_by_role("region", name="Bundles")).to_contain_text("min left")
        await page.get_by_role("button", name="Show older calls").press("Enter")
        await expect(page.get_by_role("cell", name="+31612345678")).to_have_count(26)
        await page.get_by_label("Number").fill("0201234567")
        await page.keyboard.press("Enter")
        await expect(page.get_by_role("status")).to_contain_text("+31201234567")
        async with page.expect_download() as download:
            await page.get_by_role("link", name=f"PDF {number}").press("Enter")
        assert (await (await download.value).path()).read_bytes().startswith(b"%PDF")
        for width in (1280, 360):
            await page.set_viewport_size({"width": width, "height": 800})
            assert await page.evaluate("document.documentElement.scrollWidth") <= width

        await page.get_by_role("button", name="Log out").click()
        await expect(page.get_by_label("Token")).to_be_visible()
