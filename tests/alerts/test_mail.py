import asyncio

import pytest

from rater.alerts.channel import DeliveryError, UndeliverableError
from rater.alerts.mail import CustomerMail, MailServer, OperatorMail
from rater.alerts.settings import EmailSettings
from rater.errors import RaterError
from rater.runtime.settings import load_settings
from tests.support.receivers import certified, mail_receiver

pytestmark = pytest.mark.filterwarnings("ignore:Session.login_data", "ignore:Requiring AUTH")


def operator(settings):
    return OperatorMail(MailServer(settings), "ops@example.com")


def customer(receiver, kinds=("low-balance",)):
    return CustomerMail(MailServer(receiver.settings(customer_kinds=list(kinds))))


@pytest.mark.parametrize("security", ["starttls", "tls"])
async def test_mail_goes_encrypted_and_logged_in(make_alert, tmp_path, security):
    tls, ca_file = certified(tmp_path)
    async with mail_receiver(security, tls) as receiver:
        settings = receiver.settings(
            tls_ca_file=ca_file, username="rater", password="test-only", sender_name="Müller, Telecom"
        )
        await operator(settings).send(make_alert(details={"balance": "1.50"}))
    [mail] = receiver.mails
    assert (mail.encrypted, mail.login, mail.recipients) == (True, b"rater", ["ops@example.com"])
    assert mail.message["Subject"] == "[rater] Low balance"
    assert mail.message["From"].addresses[0].display_name == "Müller, Telecom"
    assert "down to 1.50 EUR." in mail.message.get_content()
    assert "balance: 1.50" in mail.message.get_content()


@pytest.mark.parametrize("security", ["starttls", "tls"])
async def test_nothing_is_sent_to_an_untrusted_server_or_after_a_wrong_login(make_alert, tmp_path, security):
    tls, ca_file = certified(tmp_path)
    async with mail_receiver(security, tls) as receiver:
        with pytest.raises(DeliveryError, match="certificate is not trusted"):
            await operator(receiver.settings()).send(make_alert())
        wrong = receiver.settings(tls_ca_file=ca_file, username="rater", password="wrong-password")
        with pytest.raises(DeliveryError, match="535") as failure:
            await operator(wrong).send(make_alert())
    assert "wrong-password" not in str(failure.value)
    assert not receiver.mails


async def test_a_server_without_starttls_gets_nothing_in_the_clear(make_alert):
    async with mail_receiver("none") as receiver:
        with pytest.raises(DeliveryError, match="STARTTLS"):
            await operator(receiver.settings(security="starttls")).send(make_alert())
    assert not receiver.mails


async def test_a_silent_server_times_out(make_alert):
    async with await asyncio.start_server(lambda reader, writer: reader.read(), "127.0.0.1", 0) as server:
        port = server.sockets[0].getsockname()[1]
        settings = EmailSettings(
            host="127.0.0.1", port=port, sender="a@example.com", to=["b@example.com"], timeout_seconds=0.05
        )
        with pytest.raises(DeliveryError, match="no answer in time"):
            await operator(settings).send(make_alert())


async def test_an_account_s_text_stays_in_the_body(make_alert):
    text = "Zoë\r\nBcc: other@example.com\r\n\r\n.\r\nQUIT"
    async with mail_receiver() as receiver:
        await operator(receiver.settings()).send(make_alert(account=text, line=text, message=text))
    [mail] = receiver.mails
    assert mail.recipients == ["ops@example.com"]
    assert not any("other@" in str(value) or "Zo" in str(value) for value in mail.message.values())
    assert mail.message.get_content().startswith(text)


@pytest.mark.parametrize(
    "address",
    [
        "a@example.com\r\nBcc: b@example.com",
        "a@example.com, b@example.com",
        "=?utf-8?q?a=0D=0ABcc:_b?=@example.com",
        "Zoe <a@example.com>",
        "a@example.com\n",
        "a@",
    ],
)
async def test_only_a_plain_address_is_written_to(make_alert, address):
    async with mail_receiver() as receiver:
        with pytest.raises(UndeliverableError):
            await customer(receiver).send(make_alert(email=address))
    assert not receiver.mails


async def test_a_customer_gets_the_message_alone_also_at_an_international_domain(make_alert):
    async with mail_receiver() as receiver:
        await customer(receiver).send(make_alert(email="o'neil+pbx@müller.example", details={"cdr": "x"}))
    [message] = receiver.sent_to("o'neil+pbx@xn--mller-kva.example")
    assert message.get_content().strip() == "The balance of acme is down to 1.50 EUR."


async def test_a_customer_hears_of_fair_use_only_when_the_operator_warns(make_alert):
    async with mail_receiver() as receiver:
        channel = customer(receiver, ["fair-use"])
    assert not channel.wants(make_alert(kind="fair-use", email="a@example.com"))
    assert channel.wants(make_alert(kind="fair-use", email="a@example.com", details={"warning": "yes"}))


@pytest.mark.parametrize(
    ("reply", "final"),
    [("550 5.1.1 No such user", True), ("550 5.7.1 Relaying denied", False), ("450 4.2.0 Greylisted", False)],
)
async def test_only_a_missing_mailbox_is_final(make_alert, reply, final):
    async with mail_receiver() as receiver:
        receiver.refusals["a@example.com"] = reply
        with pytest.raises(DeliveryError, match=reply[4:]) as failure:
            await customer(receiver).send(make_alert(email="a@example.com"))
    assert isinstance(failure.value, UndeliverableError) == final


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("", "nobody would get mail"),
        ('to = ["a@example.com, b@example.com"]', "not one bare address"),
        ('customer_kinds = ["unrated"]', "'unrated' is not allowed"),
        ('to = ["a@example.com"]\nusername = "u"', "both username and a password"),
        ('to = ["a@example.com"]\nusername = "u"\npassword = "p"\nsecurity = "none"', "in the clear"),
    ],
)
def test_mail_settings_that_cannot_work_are_refused(tmp_path, lines, message):
    path = tmp_path / "rater.toml"
    path.write_text(f'[alerts.email]\nhost = "mail.example.com"\nsender = "r@example.com"\n{lines}\n')
    with pytest.raises(RaterError, match=f"rater.toml, alerts, email.*{message}"):
        load_settings(path)
