"""Closing a month and mailing its invoices, through a real SMTP server."""

import asyncio
import io
import json

import pytest
from pypdf import PdfReader

from rater.billing.settings import InvoiceSettings
from rater.finance.invoice_mail import InvoiceMailer
from rater.finance.invoices import close_invoice
from rater.records.mailings import Mailing
from tests.support.programs import run_rater
from tests.support.receivers import mail_receiver
from tests.support.runtimes import add_account

PLAN, ADDRESS = "peoplefone/fonbox-24m", "pay@example.org"


@pytest.fixture
async def server(runtime):
    async with mail_receiver() as receiver:
        runtime.settings.alerts.email = receiver.settings()
        yield receiver


@pytest.fixture
async def invoice(runtime):
    runtime.settings.invoice = InvoiceSettings(name="Żółw\nTelecom", email="billing@example.com")
    await add_account(runtime, PLAN, start="2026-03-17", email=ADDRESS)
    return await close_invoice(runtime, "acme", "2026-03", early=True)


async def outcome(runtime, invoice, **how):
    return (await InvoiceMailer(runtime, **how).mail(invoice)).outcome


async def test_runs_at_once_send_one_mail_with_the_pdf(runtime, server, invoice):
    assert sorted(await asyncio.gather(*(outcome(runtime, invoice) for _ in "abc"))) == [
        "sent", "sent before", "sent before",
    ]  # fmt: skip
    (mail,) = server.sent_to(ADDRESS)
    assert (mail["Subject"], mail["Reply-To"]) == (
        f"Invoice {invoice.number} for March 2026",
        "billing@example.com",
    )
    assert mail["From"].addresses[0].display_name == "Żółw Telecom"
    assert "Total: PLN 55.94" in mail.get_body().get_content()
    (attached,) = mail.iter_attachments()
    assert "PLN 55.94" in PdfReader(io.BytesIO(attached.get_content())).pages[0].extract_text()


async def test_a_refused_mail_is_sent_by_the_next_run(runtime, server, invoice):
    server.refusals[ADDRESS] = "450 Try later"
    assert await outcome(runtime, invoice) == "failed"
    server.refusals.clear()

    async def refuse(*_):
        return "451 Disk full"

    server.handle_DATA = refuse
    assert await outcome(runtime, invoice) == "failed"
    del server.handle_DATA
    assert (await outcome(runtime, invoice), len(server.mails)) == ("sent", 1)


async def test_a_mail_with_no_answer_is_repeated_only_on_the_operators_word(runtime, server, invoice):
    take = server.handle_DATA

    async def take_and_hang_up(smtp, session, envelope):
        await take(smtp, session, envelope)
        smtp.transport.abort()
        return "250 OK"

    server.handle_DATA = take_and_hang_up
    assert await outcome(runtime, invoice) == "unconfirmed"
    del server.handle_DATA
    # As a run that crashed leaves it too, and long enough ago that no run can still be at it.
    claim = runtime.archive.mailings.get(invoice.number)
    assert runtime.archive.mailings.change(invoice.number, claim, Mailing(claim.state, claim.at_us - 10**9))
    mailed = await InvoiceMailer(runtime).mail(invoice)
    assert (mailed.outcome, "--again" in mailed.detail, len(server.mails)) == ("unconfirmed", True, 1)
    assert await outcome(runtime, invoice, again=True) == "sent"
    assert (await outcome(runtime, invoice), len(server.mails)) == ("sent before", 2)


async def test_one_command_closes_and_mails_after_a_dry_run(runtime, server, tmp_path):
    await add_account(runtime, PLAN, start="2026-03-17", email=ADDRESS)
    await add_account(runtime, PLAN, "paper", start="2026-03-17")
    await add_account(runtime, PLAN, "skipped", start="2026-02-01", email="other@example.org")
    (tmp_path / "rater.toml").write_text(
        f'data_dir = "state"\n[alerts.email]\nhost = "127.0.0.1"\nport = {server.port}\nsecurity = "none"\n'
        'sender = "rater@example.com"\nto = ["ops@example.com"]\n'
    )

    async def month_end(*more):
        line = ["invoice", "--all", "--month", "2026-03", "--close", "--early", "--mail", "--json", *more]
        done = await asyncio.to_thread(run_rater, *line, cwd=tmp_path)
        assert done.returncode == 1
        assert "skipped: account 'skipped' has something to bill for 2026-02" in done.stderr
        assert done.stderr.count("Warning: the law requires your name") == 1
        return [(each["status"], each["mail"]) for each in json.loads(done.stdout)]

    assert await month_end("--dry-run") == [("open", "would send"), ("open", "no address")]
    assert (runtime.archive.invoices.find(), server.mails) == ([], [])
    assert await month_end() == [("closed", "sent"), ("closed", "no address")]
    assert await month_end() == [("closed", "sent before"), ("closed", "no address")]
    assert len(server.mails) == 1
