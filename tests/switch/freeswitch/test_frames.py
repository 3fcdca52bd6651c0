"""A damaged frame is counted, and costs nothing but itself."""

import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rater.switch.freeswitch.events import Event
from rater.switch.freeswitch.frames import FrameReader, Reply
from tests.support.esl import capture, filtered, replay, split
from tests.support.freeswitch import event_frame, notice

CHANNEL = {"Event-Name": "CHANNEL_CREATE", "Channel-Name": "sofia/a/1", "Call-Direction": "inbound"}
both_forms = pytest.mark.parametrize("form", ["plain", "json"])


def created(id, form="json", **headers):
    return event_frame(CHANNEL | {"Unique-ID": id} | headers, form).encode()


def framed(body, form="json"):
    return b"Content-Length: %d\nContent-Type: text/event-%s\n\n%s" % (len(body), form.encode(), body)


def read(stream, read_bytes=1 << 20):
    reader = FrameReader()
    frames = [
        f for at in range(0, len(stream), read_bytes) for f in reader.feed(stream[at : at + read_bytes])
    ]
    return [*frames, *reader.finish()], reader.skipped


def ids(frames):
    return [frame.id for frame in frames if isinstance(frame, Event)]


@both_forms
@pytest.mark.parametrize("read_bytes", [1, 7, 10_000])
def test_a_frame_truncated_anywhere_loses_only_itself(form, read_bytes):
    victim = created("b", form, padding="x" * 200)
    for length in range(1, len(victim) - 1):
        frames, skipped = read(created("a", form) + victim[:length] + created("c", form) * 3, read_bytes)
        assert (ids(frames), skipped > 0) == (["a", "c", "c", "c"], True), length


@pytest.mark.parametrize(
    "damage",
    [
        b"\xff\x00 rubbish",
        b"rubbish\n\n",
        b"x" * 100_000,
        b"Content-Length: many\nContent-Type: text/event-json\n\n{}",
        b"Content-Length: -5\nContent-Type: text/event-json\n\n",
        b"Content-Length: 9999999999\nContent-Type: text/event-plain\n\n",
        b"Content-Length: " + b"9" * 30 + b"\nContent-Type: api/response\n\n",
        b"Content-Length: 900000\nContent-Type: text/event-json\n\n{",
        b"Content-Length: 2\n\n{}",
        framed(b'{"Event-Name":"CHANNEL_CREATE",}'),
        framed(b'{"Event-Name":"CHANNEL_CREATE"}'),
        framed(b'{"a":' * 50_000 + b"}"),
        framed(b"no headers\n\n", "plain"),
        created("b", **{"Caller-Channel-Answered-Time": "soon"}),
        created("b", "plain", **{"Caller-Channel-Hangup-Time": 10**30}),
        created("b", padding="x" * 2_000_000),
    ],
    ids=lambda damage: repr(damage[:24]),
)
@pytest.mark.parametrize("read_bytes", [50, 1 << 22])
def test_damage_is_counted_once_and_the_next_frames_are_read(damage, read_bytes):
    reply = notice("api/response", "+OK").encode()
    frames, skipped = read(created("a") + damage + created("c") + reply, read_bytes)
    assert (ids(frames), frames[-1], skipped) == (["a", "c"], Reply(b"api/response", b"+OK"), 1)


def test_the_reader_is_back_in_step_without_waiting_for_a_false_length():
    reader = FrameReader()
    reader.feed(b"Content-Length: 900000\nContent-Type: text/event-json\n\n{")
    assert ids(reader.feed(created("a"))) == ["a"]


def test_endless_rubbish_is_not_kept():
    reader, rubbish = FrameReader(), b"x" * 65_536
    tracemalloc.start()
    for _ in range(300):
        reader.feed(rubbish)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1_000_000


@both_forms
def test_a_caller_cannot_forge_a_frame(form):
    forged = "x\n\n" + created("forged").decode()
    frames, skipped = read(created("a", form, **{"Caller-Caller-ID-Number": forged}))
    assert (ids(frames), frames[0].caller, skipped) == (["a"], forged, 0)


def test_the_raw_body_of_an_event_is_not_taken_for_frames_or_headers():
    text = b"\nUnique-ID: forged\n\n" + created("forged")
    body = created("a", "plain").partition(b"\n\n")[2][:-1] + b"Content-Length: %d\n\n%s" % (len(text), text)
    frames, skipped = read(framed(body, "plain"), 9)
    assert (ids(frames), skipped) == (["a"], 0)


def test_latin1_and_lists_in_json_are_read():
    body = (
        created("a").partition(b"\n\n")[2][:-1] + b',"Caller-ANI":"Ren\xe9","variable_accountcode":["x","y"]}'
    )
    (event,), skipped = read(framed(body))
    assert (event.ani, event.account, skipped) == ("Ren\ufffd", "ARRAY::x|:y", 0)


@pytest.mark.parametrize("name", ["answered_caller_hangs_up", "inbound_forwarded_out", "originate"])
@both_forms
def test_no_call_is_lost_to_any_one_damaged_frame(name, form):
    frames = [raw for raw, event in split(filtered(capture(name), form)) if event]
    (whole,) = replay(*frames).billed
    for index, raw in enumerate(frames):
        sink = replay(*frames[:index], raw[: len(raw) // 2], *frames[index + 1 :])
        (leg,) = sink.billed
        assert (leg.parties.number, leg.parties.account_code, leg.answered_us, leg.ended_us) == (
            whole.parties.number,
            "acme",
            whole.answered_us,
            whole.ended_us,
        )
        assert sink.remarks == ["Truncated, oversized or malformed frames that were skipped: 1."]


STREAM = filtered(capture("loopback"), "plain")


@given(st.integers(0, len(STREAM)), st.integers(0, 3000), st.binary(max_size=40))
def test_no_damage_stops_the_next_call_from_being_read(at, lost_bytes, rubbish):
    sink = replay(STREAM[:at], rubbish, STREAM[at + lost_bytes :], capture("answered_json"))
    assert "4930123456" in [leg.parties.number for leg in sink.billed]
