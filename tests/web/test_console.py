"""The console in headless Chromium, on the whole daemon."""

import pytest
from playwright.async_api import expect

from rater.units.times import SECOND_US, format_time, now_us
from tests.support.console import browsing, go, log_in, press, shows
from tests.support.waiting import eventually

pytestmark = pytest.mark.system

PAGES = ("overview", "calls", "accounts", "accounts/acme", "cdrs", "price", "alerts")
MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture
async def page(live):
    async with browsing(live[0]) as page:
        yield page


async def test_logging_in_and_out_with_nothing_to_show_yet(live, page):
    api, pbx = live
    await log_in(page, "wrong")
    await shows(page, "This token is not known")
    await log_in(page, api.token)
    for words in ("No revenue in these days", "No calls right now", "No alerts"):
        await shows(page, words)
    await go(page, "cdrs")
    await page.reload()
    await shows(page, "No CDRs yet")
    assert await page.evaluate("[document.cookie, localStorage.length]") == ["", 0]
    await pbx.stop()
    await shows(page, "Needs attention. pbx1")
    await press(page, "Log out")
    await expect(page.get_by_label("Token")).to_be_visible()
    await page.reload()
    await expect(page.get_by_label("Token")).to_be_visible()


async def test_from_a_new_account_to_an_explained_cdr(live, page):
    api, pbx = live
    await log_in(page, api.token)
    await page.get_by_role("link", name="Accounts").click()
    await press(page, "Add account")
    await page.get_by_label("Name", exact=True).fill("acme")
    await page.get_by_label("Payment").select_option("prepaid")
    await press(page, "Add")
    await page.get_by_label("Amount").fill("ten")
    await press(page, "Top up")
    await shows(page, "'ten' is not an amount")
    await page.get_by_label("Amount").fill("10,50")
    await press(page, "Top up")
    await shows(page, "The balance is 10.50")

    call = pbx.dial("0612345678", "acme")
    await eventually(lambda: call.deadline_us)
    pbx.answer(call, ago_us=10 * SECOND_US)
    await go(page, "calls")
    cost = page.locator("tbody .money")
    await expect(cost).not_to_have_text(await cost.inner_text())
    await press(page, "Hang up")
    await press(page, "Hang up now")
    await shows(page, "No calls right now")
    (cdr,) = await eventually(lambda: list(api.runtime.archive.cdrs()))
    await go(page, "cdrs")
    await page.get_by_text("National mobile").click()
    for words in (cdr.amount, "0.0765 to start + 0.069 a minute", "operator"):
        await expect(page.get_by_role("dialog")).to_contain_text(words)

    await go(page, "accounts/acme")
    await press(page, "Suspend")
    await page.get_by_label("Reason").fill("unpaid")
    await press(page, "Suspend now")
    await shows(page, "Suspended: unpaid")
    await press(page, "Resume")
    await expect(page.get_by_text("Suspended: unpaid")).to_have_count(0)
    async with page.context.expect_page() as opened:
        await page.get_by_text("Open to print").click()
    await shows(await opened.value, "+31612345678")


async def test_a_top_up_whose_reply_was_lost_is_not_paid_twice(live, page):
    api, _ = live
    await api.add_account()
    await log_in(page, api.token)
    await go(page, "accounts/acme")

    async def lose_reply(route):
        await route.fetch()
        await route.abort()

    await page.route("**/topups", lose_reply, times=1)
    await page.get_by_label("Amount").fill("5")
    await press(page, "Top up")
    await shows(page, "The daemon does not answer")
    await press(page, "Top up")
    await shows(page, "had arrived already")
    assert await api.balance() == "5.00"


async def test_searching_looking_up_and_gauges_work_read_only(live, page):
    api, _ = live
    await api.add_account(plan="telfort/opmaat")
    await api.post("accounts/acme/lines", name="anna")
    await api.post("accounts/acme/addons", addon="pool")
    await api.use(*({"line": "anna", "id": str(n)} for n in range(60)), {"start": "2026-03-17T23:30:00Z"})
    await log_in(page, api.tokens.add("viewer", "read-only"))
    await go(page, "cdrs")
    await press(page, "Show older")
    await expect(page.locator("tbody tr")).to_have_count(61)
    await page.get_by_label("From").fill("2026-03-18")  # in Amsterdam
    await press(page, "Search")
    await expect(page.locator("tbody tr")).to_have_count(1)

    await go(page, "price")
    await page.get_by_label("Number").fill("06 1234 5678")
    await page.get_by_label("Length").fill("3:05")
    await press(page, "Look up")
    await shows(page, "0.29 EUR")

    await go(page, "accounts/acme")
    await shows(page, "0 min of 200 min")  # with last month's, rolled over
    await expect(page.get_by_role("button", name="Top up")).to_have_count(0)
    api.tokens.revoke("viewer")
    await expect(page.get_by_label("Token")).to_be_visible()


async def test_what_callers_and_operators_typed_stays_text(live, page):
    api, pbx = live
    await api.add_account(MARKUP)
    await api.use({"account": MARKUP, "caller": MARKUP}, {"account": MARKUP, "number": MARKUP})
    pbx.answer(pbx.dial("0612345678", MARKUP, caller=MARKUP))
    await log_in(page, api.token)
    for name, title in (
        ("calls", "Live calls"),
        ("accounts", "Accounts"),
        ("cdrs", "CDRs"),
        ("alerts", "Alerts"),
    ):
        await go(page, name)
        await expect(page.locator("h1")).to_have_text(title)
        await shows(page, MARKUP)
        assert await page.locator("main img").count() == 0
    await page.get_by_role("link", name=MARKUP).first.click()
    await expect(page.locator("h1")).to_have_text(MARKUP)


async def test_every_page_fits_a_phone(live, page):
    api, pbx = live
    await api.add_account(credit="2.10")
    await api.use({"start": format_time(now_us())})
    pbx.answer(pbx.dial("00442079460123", "acme"))
    await page.set_viewport_size({"width": 390, "height": 800})
    await page.emulate_media(color_scheme="dark")
    await log_in(page, api.token)
    loaded = (".bar", "tbody tr", "tbody tr", "tbody tr", "tbody tr", "select", ".alerts li")
    for name, part in zip(PAGES, loaded, strict=True):
        await go(page, name)
        await expect(page.locator(f"[aria-current][href='#/{name.partition('/')[0]}']")).to_be_visible()
        await expect(page.locator(part).first).to_be_visible()
        overflow = "boxes => boxes.map(box => box.scrollWidth - box.clientWidth)"
        assert not any(await page.locator("html, .scrolls").evaluate_all(overflow)), name
