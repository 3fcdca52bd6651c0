"""An operator's month, through the console alone. Only the calls come from elsewhere."""

import csv
import os
import re

import pytest
from playwright.async_api import expect

from rater.alerts.settings import AlertSettings
from rater.switch.settings import SwitchSettings, TrunkSettings
from tests.support.carriers import carrier_plan
from tests.support.console import browsing, go, log_in, press, shows
from tests.support.receivers import mail_receiver
from tests.support.web import serving

pytestmark = pytest.mark.system

RETAIL = """
currency = "EUR"
country = "NL"
places = 4
increment = "60/60"

[line_fee.default]
monthly = "10.00"

[addon.voicemail]
monthly = "2.00"

[[rate]]
name = "Netherlands"
to = "+31"
per_minute = "0.0201"
"""
DECK = "Prefix,Destination,Rate\n31,Netherlands,0.01\n316,Netherlands mobile,0.03\n"
BILL = """Start,Destination number,Duration,Cost
2026-03-17 12:00:00,+31207654321,600,0.10
2026-03-18 12:00:00,+31612345678,6000,3.83
"""
MARKUP = "<img src=x onerror=alert(1)>"


async def answer(page, button, **fields):
    """Fills in the topmost dialog, by the names of its fields."""
    dialog = page.get_by_role("dialog").filter(has=page.get_by_role("button", name=button, exact=True))
    for name, value in fields.items():
        field = dialog.locator(f"[name={name}]").first
        if value is True:
            await field.check()
        elif await field.evaluate("field => field.tagName") == "SELECT":
            await field.select_option(label=value)
        else:
            await field.fill(value)
    await dialog.get_by_role("button", name=button, exact=True).press("Enter")
    await expect(dialog.filter(has=page.locator(".complaint:empty"))).to_have_count(0)
    assert not await dialog.all_inner_texts()


async def has(page, region, *texts):
    for text in texts:
        await expect(page.get_by_role("region", name=region, exact=True)).to_contain_text(text)


async def looks_right(page, folder, name):
    """With RATER_SCREENSHOTS set to a folder, it also leaves pictures there."""
    assert str(folder) not in await page.locator("body").inner_text()
    assert await page.locator("main img, dialog img").count() == 0
    for width in (390, 1280):
        await page.set_viewport_size({"width": width, "height": 800})
        if pictures := os.environ.get("RATER_SCREENSHOTS"):
            await page.screenshot(path=f"{pictures}/{name}-{width}.png", full_page=True)
        overflow = "boxes => boxes.map(box => box.scrollWidth - box.clientWidth)"
        assert not any(await page.locator("html, .scrolls, dialog").evaluate_all(overflow)), name


async def upload(page, button, text, **fields):
    file = {"name": "sent.csv", "mimeType": "text/csv", "buffer": text.encode()}
    await page.get_by_label("File: CSV").set_input_files(file)
    await page.get_by_text("If the file does not say").click()
    await answer(page, button, **fields)


async def load_a_deck(page, folder):
    await go(page, "tariffs")
    await press(page, "Upload a deck")
    await upload(page, "Read the deck", DECK + "32,Belgium,ask\n", name="wholesale", currency="EUR")
    await shows(page, "3 rows: 2 loaded, 0 duplicate, 1 rejected")
    await answer(page, "Publish now")
    await press(page, "wholesale")
    await press(page, "Upload an update")
    await upload(page, "Read the deck", DECK.replace("0.03", "0.04"), valid_from="2026-02-01")
    await expect(page.get_by_role("dialog")).to_contain_text(re.compile(r"mobile.*0\.03.* -> .*0\.04"))
    await looks_right(page, folder, "update")
    await answer(page, "Publish now")
    await press(page, "wholesale")
    await press(page, "Roll back")
    await expect(page.get_by_role("dialog").last).to_contain_text(re.compile(r"0\.04.* -> .*0\.03"))
    await answer(page, "Roll back now")
    await press(page, "wholesale")
    await shows(page, "rolled back")
    await page.keyboard.press("Escape")
    await looks_right(page, folder, "tariffs")


async def set_up_an_account(page, folder):
    await go(page, "accounts")
    await press(page, "Import")
    await upload(page, "Preview", "account,plan,line,start\nbakery,business,till,2099-01-01\n")
    await shows(page, "new account, new line")
    await looks_right(page, folder, "import")
    await answer(page, "Import now")
    await expect(page.get_by_role("link", name="bakery")).to_be_visible()
    await press(page, "Add account")
    await answer(page, "Add", name="acme", plan="retail", start="2026-03-01", email="pay@example.com")
    await press(page, "Add line")
    await answer(page, "Add", name="desk", numbers="020 123 4567")
    await press(page, "Edit")
    await expect(page.get_by_role("dialog")).to_be_visible()
    await looks_right(page, folder, "line")
    await answer(page, "Save", endpoints="desk, 201")
    await has(page, "Lines", "+31201234567", "201")
    await press(page, "Add add-on")
    await answer(page, "Add and charge")
    await has(page, "Add-ons", "voicemail")
    await press(page, "Details")
    await answer(page, "Save", legal_name=MARKUP, discount="10")
    await press(page, "Limits")
    await answer(page, "Save", credit_limit="500", max_calls="4")
    await press(page, "Add cap")
    await answer(page, "Add", amount="250")
    await has(page, "Bundles and caps", "of 250.00 EUR")
    await press(page, "Change plan")
    await answer(page, "Change", plan="business", start="2099-01-01")
    await has(page, "Terms", MARKUP, "10%", "500.00 EUR", "business from Jan 1, 2099")
    await looks_right(page, folder, "account")


async def mend_the_records(page, folder):
    await go(page, "cdrs")
    await press(page, "Re-rate unrated")
    await shows(page, "This charges 1 CDR of this search, for 0.20 EUR")
    await answer(page, "Charge now")
    await shows(page, "Charged 1 CDR")
    await page.get_by_label("Number").fill("(06) 1234-5678")
    await press(page, "Search")
    await expect(page.locator("tbody tr")).to_have_count(1)
    async with page.expect_download() as download:
        await page.get_by_text("Export CSV").click()
    rows = csv.DictReader((await (await download.value).path()).read_text().splitlines())
    assert [(row["number"], row["amount"]) for row in rows] == [("+31612345678", "2.0100")]
    await looks_right(page, folder, "cdrs")


async def watch_the_carrier(page, folder):
    await go(page, "carriers?from=2026-03-01")
    # 100 minutes to a mobile bring 2.01 and cost 3.33; 10 to Amsterdam bring 0.201 and cost 0.10.
    await has(page, "Margin", "2.213.43−1.22 EUR")
    await has(page, "Sold at a loss", "+31612345678", "1.32 EUR")
    await page.get_by_label("Number", exact=True).fill("+31 6 1234 5678")
    await press(page, "Find routes")
    await has(page, "Routes for a number", "0.0333 EUR")
    await looks_right(page, folder, "carriers")
    await press(page, "Reconcile a bill")
    await upload(page, "Check", BILL, trunk="a", timezone="UTC")
    await shows(page, "price differs13.833.330.50 EUR")
    await looks_right(page, folder, "bill")
    async with page.expect_download() as download:
        await page.get_by_text("Download the calls that differ").click()
    assert "+31612345678" in (await (await download.value).path()).read_text()
    await press(page, "Close")


async def bill_the_month(page, folder, mails):
    await go(page, "money?month=2026-03")
    # Fees of 12.00 and calls of 2.21, less 10%.
    await has(page, "Invoices", "draft", "12.79 EUR")
    for words in ("Revenue12.79 EUR", "Of which fees10.80 EUR", "Margin9.36 EUR"):
        await shows(page, words)
    await press(page, "Close month")
    await answer(page, "Show what closes")
    await looks_right(page, folder, "closing")
    await has(page, "Invoices", "draft")
    await answer(page, "Close for good")
    await has(page, "Who owes what", "acme", "12.79 EUR")
    await looks_right(page, folder, "money")
    await press(page, "Mail invoices")
    await answer(page, "Mail now")
    await press(page, "Close")
    assert len(mails.sent_to("pay@example.com")) == 1
    await press(page, "Book payment")
    await answer(page, "Book")
    await has(page, "Who owes what", "Nobody owes anything")
    await expect(page.get_by_text("paid", exact=True)).to_be_visible()


async def see_a_customer_off(page, folder):
    await go(page, "accounts/acme")
    await press(page, "Bars")
    await answer(page, "Save", bars=True)
    await shows(page, "all barred")
    await press(page, "Change")
    await press(page, "Cancel add-on…")
    await answer(page, "Cancel the add-on")
    await press(page, "Edit")
    await press(page, "End line…")
    await answer(page, "End the line")
    await has(page, "Lines", "ended")
    await press(page, "Close account")
    await answer(page, "Show what ends")
    await answer(page, "Close for good")
    await expect(page.get_by_text("closed", exact=True)).to_be_visible()


async def test_a_month_from_a_deck_to_a_paid_invoice(tmp_path):
    (tmp_path / "tariffs").mkdir()
    (tmp_path / "tariffs" / "retail.toml").write_text(RETAIL)
    (tmp_path / "tariffs" / "business.toml").write_text(RETAIL.replace("10.00", "20.00"))
    trunk = TrunkSettings(name="a", cost_plan=carrier_plan(tmp_path))
    switch = SwitchSettings(name="pbx1", trunk=[trunk])
    async with (
        mail_receiver() as mails,
        serving(tmp_path, switch=[switch], alerts=AlertSettings(email=mails.settings())) as api,
        browsing(api) as page,
    ):
        await api.runtime.tariff(trunk.cost_plan)
        await api.use({"line": "desk", "trunk": "a", "number": "+31207654321", "quantity": 600})
        await log_in(page, api.token)
        await load_a_deck(page, tmp_path)
        await set_up_an_account(page, tmp_path)
        await api.use({"line": "desk", "trunk": "a", "start": "2026-03-18T12:00:00Z", "quantity": 6000})
        await mend_the_records(page, tmp_path)
        await watch_the_carrier(page, tmp_path)
        await bill_the_month(page, tmp_path, mails)
        await go(page, "overview")
        await shows(page, "Of which fees10.80 EUR")
        await looks_right(page, tmp_path, "overview")
        await see_a_customer_off(page, tmp_path)
        await api.runtime.exporter.drain()
        await go(page, "changes")
        for words in ("account.close", "console:admin", MARKUP):
            await shows(page, words)
        await looks_right(page, tmp_path, "changes")
