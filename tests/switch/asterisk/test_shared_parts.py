"""What both kinds of switch share: settings, trunks, the clock and the allow-list."""

import msgspec
import pytest

from rater.switch import clock
from rater.switch.backoff import Backoff
from rater.switch.listener import allow_list
from rater.switch.settings import SwitchSettings, TrunkSettings
from rater.switch.trunks import Trunks


def settings(**keys):
    return msgspec.convert({"name": "pbx1"} | keys, SwitchSettings)


@pytest.mark.parametrize(
    "keys",
    [
        {"name": "a:b"},
        {"host": "192.0.2.1:5038"},
        {"port": 70000},
        {"secret": "a\r\nAction: Logoff"},
        {"authorise_listen": "4573"},
        {"authorise_allow": ["192.0.2.300"]},
        {"technical_prefix": "9,"},
        {"tls": True, "kind": "freeswitch"},
        {"trunkz": []},
    ],
    ids=lambda keys: next(iter(keys)),
)
def test_a_wrong_setting_is_refused_by_its_key(keys):
    with pytest.raises(msgspec.ValidationError, match=next(iter(keys))):
        settings(**keys)


def test_the_secret_is_not_shown():
    assert "hush" not in repr(settings(secret="hush"))


@pytest.mark.parametrize(
    ("sent", "number"),
    [
        ("931201234567", "+31201234567"),
        ("9+31201234567", "+31201234567"),
        ("90201234567", "0201234567"),
        ("9112", "112"),
        ("911", "911"),
        ("9116111", "116111"),
    ],
)
def test_e164_gets_a_plus_and_short_codes_stay(sent, number):
    assert Trunks(settings(number_format="e164", technical_prefix="9")).find("trunk").number(sent) == number


def test_a_trunks_own_table_beats_the_switchs_and_makes_it_a_trunk():
    plain = TrunkSettings(name="Plain*", technical_prefix="")
    trunks = Trunks(SwitchSettings(name="pbx1", number_format="e164", technical_prefix="31", trunk=[plain]))
    assert trunks.find("plain-2").number("31201234567") == "+31201234567"
    assert trunks.find("trunk").number("3149301234567") == "+49301234567"
    assert trunks.find("1001") is None


def test_the_clock_is_never_behind_the_switch_and_follows_its_steps(monkeypatch):
    ours_us = 0
    monkeypatch.setattr(clock, "monotonic_us", lambda: ours_us)
    estimate = clock.SwitchClock()

    def ping(offset_us, there_us, back_us):
        nonlocal ours_us
        asked_us = ours_us
        ours_us += there_us + back_us
        estimate.replied(asked_us + there_us + offset_us, asked_us)
        return estimate.now_us() - (ours_us + offset_us)

    assert ping(10**9, there_us=5000, back_us=900_000) == 5000
    assert ping(10**9, there_us=200, back_us=200) == 200
    assert ping(10**9, there_us=80_000, back_us=200) == 200
    assert ping(2 * 10**9, there_us=300, back_us=200) == 300
    assert ping(0, there_us=400, back_us=200) == 400


def test_backoff_grows_to_its_ceiling_and_starts_over():
    backoff = Backoff(1, 8)
    assert [backoff.next_seconds() for _ in range(5)] == pytest.approx([1, 2, 4, 8, 8], rel=0.25)
    backoff.reset()
    assert backoff.next_seconds() <= 1


async def test_by_default_only_loopback_and_the_switch_may_ask():
    allowed = await allow_list(settings(host="192.0.2.7"))
    assert all(map(allowed.allows, ["127.0.0.1", "::1", "192.0.2.7", "::ffff:192.0.2.7"]))
    assert not allowed.allows("192.0.2.8")


def test_an_old_event_sets_the_clock_back_only_if_it_cannot_have_been_queued(monkeypatch):
    hour_us, ours_us = 3600 * 10**6, 0
    monkeypatch.setattr(clock, "monotonic_us", lambda: ours_us)
    estimate = clock.SwitchClock()
    estimate.replied(10 * hour_us, 0)
    ours_us = 2 * hour_us
    estimate.saw(11 * hour_us, new_call=True)
    estimate.saw(9 * hour_us)
    assert estimate.now_us() == 12 * hour_us
    estimate.saw(9 * hour_us, new_call=True)
    assert estimate.now_us() == 9 * hour_us
