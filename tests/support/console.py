"""The console in headless Chromium."""

from contextlib import asynccontextmanager

from playwright.async_api import async_playwright, expect

from tests.support.programs import require_program

FLAGS = [
    "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
    "--disable-component-update", "--disable-sync",
]  # fmt: skip

expect.set_options(timeout=30_000)


@asynccontextmanager
async def browsing(api):
    """At the login. It fails a test in which a script errs, breaks the policy or asks another site."""
    chromium, faults = require_program("chromium"), []
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium, args=FLAGS)
        page = await (await browser.new_context(timezone_id="Europe/Amsterdam")).new_page()
        page.on("pageerror", lambda error: faults.append(error.message))
        page.on("console", lambda said: "Content Security Policy" in said.text and faults.append(said.text))
        page.on("request", lambda asked: asked.url.startswith(api.url) or faults.append(asked.url))
        await page.goto(api.url)
        yield page
        await browser.close()
    assert not faults


async def log_in(page, token):
    await page.get_by_label("Token").fill(token)
    await press(page, "Log in")


async def press(page, name):
    await page.get_by_role("button", name=name, exact=True).click()


async def go(page, name):
    await page.evaluate("name => { location.hash = `#/${name}` }", name)


async def shows(page, text):
    await expect(page.locator("body")).to_contain_text(text)
