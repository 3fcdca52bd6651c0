import base64

import pytest
import standardwebhooks

from rater.alerts.channel import DeliveryError
from rater.alerts.settings import WebhookSettings
from rater.alerts.webhook import Webhook
from rater.errors import RaterError
from rater.units.times import parse_time
from tests.support.programs import free_port
from tests.support.receivers import WEBHOOK_SECRET, certified, web_receiver


@pytest.mark.parametrize(
    ("secret", "as_the_library_takes_it"),
    [(WEBHOOK_SECRET, WEBHOOK_SECRET), ("plain words", base64.b64encode(b"plain words").decode())],
)
async def test_the_reference_library_verifies_the_signature(make_alert, secret, as_the_library_takes_it):
    at_us = parse_time("2026-03-17T10:00:00Z", "at")
    alert = make_alert(
        account="Zoë", at_us=at_us, message="Low.", email="zoe@example.com", details={"a": "1"}
    )
    async with web_receiver() as receiver:
        await Webhook(receiver.settings(secret=secret)).send(alert)
    [request] = receiver.requests
    verifier = standardwebhooks.Webhook(as_the_library_takes_it)
    assert verifier.verify(request.body, request.headers) == {
        "type": "alert.low_balance",
        "timestamp": "2026-03-17T10:00:00+00:00",
        "data": {
            "id": "a1",
            "kind": "low-balance",
            "account": "Zoë",
            "line": "",
            "message": "Low.",
            "details": {"a": "1"},
        },
    }
    with pytest.raises(standardwebhooks.WebhookVerificationError):
        verifier.verify(request.body.replace(b"Low", b"High"), request.headers)


@pytest.mark.parametrize("status", [301, 302, 307, 308])
async def test_a_redirect_is_a_failure_and_is_not_followed(make_alert, status):
    async with web_receiver() as receiver:
        receiver.statuses = [status]
        with pytest.raises(DeliveryError, match="redirects are not followed"):
            await Webhook(receiver.settings()).send(make_alert())
    assert [request.path for request in receiver.requests] == ["/hook/path-secret"]


async def test_a_silent_receiver_times_out(make_alert):
    async with web_receiver() as receiver:
        receiver.answering.clear()
        with pytest.raises(DeliveryError, match="no answer in time"):
            await Webhook(receiver.settings(timeout_seconds=0.05)).send(make_alert())


async def test_https_needs_a_trusted_certificate(make_alert, tmp_path):
    tls, ca_file = certified(tmp_path)
    async with web_receiver(tls) as receiver:
        with pytest.raises(DeliveryError, match="certificate is not trusted"):
            await Webhook(receiver.settings()).send(make_alert("untrusted"))
        await Webhook(receiver.settings(tls_ca_file=ca_file)).send(make_alert("trusted"))
    assert receiver.ids() == ["trusted"]


async def test_a_failure_names_its_cause_and_not_the_url(make_alert):
    url = f"http://user:password@127.0.0.1:{free_port()}/path-secret"
    with pytest.raises(DeliveryError, match=r"^Connection refused$"):
        await Webhook(WebhookSettings(url=url, secret="s")).send(make_alert())


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"url": "example.com/hook"}, "url"),
        ({"url": "ftp://example.com/"}, "url"),
        ({"url": "https://"}, "url"),
        ({"url": "https://example.com:99999/"}, "url"),
        ({"secret": "whsec_not base64!"}, "secret"),
        ({"secret": "whsec_"}, "secret"),
        ({"tls_ca_file": "/no/such/file"}, "tls_ca_file"),
    ],
)
def test_a_setting_that_cannot_work_is_named(changes, key):
    with pytest.raises(RaterError, match=rf"\[\[alerts.webhook\]\] default, {key}:"):
        Webhook(WebhookSettings(**{"url": "https://example.com/", "secret": "s", **changes}))
