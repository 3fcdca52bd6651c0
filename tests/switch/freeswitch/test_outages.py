"""Legs that ended while we did not listen, and calls that come back after a crash."""

import pytest

from rater.switch.freeswitch import notes, recovery
from rater.units.times import SECOND_US
from tests.support.waiting import eventually

ANSWERED_US, ENDED_US = 1797826080023805, 1797826080583825
# As a real FreeSWITCH wrote them, but for the ids.
OUTGOING = (
    f"rater_note|LEG|1797826079923816|{ANSWERED_US}|{ENDED_US}|outbound|sofia/external/0612345678|2001|trunk||||"
    "acme|inbound|sofia/internal/2001%40127.0.0.1|2001|_undef_|127.0.0.1|0612345678|0612345678|acme|2001|"
    "127.0.0.1|_undef_|0612345678|0612345678|1797826079%3Ax%3Abl_xfer%3A0612345678/office/XML|_undef_|_undef_|"
    "_undef_"
)
INCOMING = (
    "rater_note|in|1797826083203825|1797826083343822|1797826083363809|inbound|"
    "sofia/external/0307654321%40127.0.0.1|0307654321||127.0.0.1|08005552002|08005552002"
)


def leave(sim, note):
    sim.add_task(note, sim.now_us() // SECOND_US + 3600, "")


async def test_noted_legs_are_reported_before_the_listing_and_their_notes_deleted(sim, attach, monkeypatch):
    monkeypatch.setattr(notes, "monotonic_us", lambda: 0)
    for note in (OUTGOING, INCOMING, "rater_note|damaged", OUTGOING.replace(str(ENDED_US), "soon")):
        leave(sim, note)
    _, sink = await attach(ping_seconds=0.05)
    outgoing, incoming = sink.ends
    assert (outgoing.id, outgoing.answered_us, outgoing.ended_us) == ("LEG", ANSWERED_US, ENDED_US)
    assert (outgoing.parties.number, outgoing.parties.account_code) == ("0612345678", "acme")
    assert (incoming.parties.direction, incoming.parties.number) == ("in", "08005552002")
    assert (outgoing.picked_up, outgoing.estimated, sink.legs) == (True, False, [])
    assert len(sim.tasks) == 4
    monkeypatch.setattr(notes, "monotonic_us", lambda: notes.KEPT_US)
    await eventually(lambda: not sim.tasks)


async def test_a_note_ends_the_leg_that_we_knew_before_the_link_dropped(sim, attach):
    _, sink = await attach()
    call = sim.dial("0612345678")
    sim.answer(call)
    [leg] = await eventually(lambda: sink.answers)
    sim.drop_link()
    sim.hang_up(call)
    leave(sim, OUTGOING.replace("LEG", call.id).replace(str(ENDED_US), str(call.ended_us)))
    await eventually(lambda: len(sink.listings) == 2)
    assert (sink.ends, leg.ended_us, leg.estimated) == ([leg], call.ended_us, False)


@pytest.mark.parametrize("tracks_calls", [False, True])
async def test_a_switch_that_tracks_calls_gets_time_to_recover_them(sim, attach, monkeypatch, tracks_calls):
    monkeypatch.setattr(recovery, "RECOVERY_SECONDS", 1)
    _, sink = await attach()
    sim.answer(sim.dial("0612345678"))
    await eventually(lambda: sink.answers)
    sim.tracks_calls = tracks_calls
    sim.commands.clear()
    sim.restart()
    await eventually(lambda: len(sink.listings) == 2)
    assert sink.listings[1] == set()
    assert (sim.commands.count("show channels as json") > 2) == tracks_calls
