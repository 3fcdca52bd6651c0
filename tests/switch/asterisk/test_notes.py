"""What is made of the notes that the snippet leaves. The live tests write real ones."""

from types import SimpleNamespace

from rater.switch.asterisk.notes import report_notes
from rater.switch.asterisk.tracker import Tracker
from rater.switch.settings import SwitchSettings
from tests.support.leg_log import LegLog, payer

DIALLED = "out,0612345678,1001,PJSIP/1001-00000001,,,,,0612345678,acme"


def note(
    leg_id, call=DIALLED, ended="1797000060.5", answered="1797000010.25", channel="PJSIP/trunk-00000002"
):
    return f"{ended},{answered},1797000005.0,{leg_id},{channel},{call}~"


async def reported(**variables):
    async def wait(reply):
        return reply

    def send(action, **headers):
        return SimpleNamespace(value=variables.get(headers["Variable"], ""))

    log = LegLog()
    await report_notes(SimpleNamespace(send=send, wait=wait), Tracker(SwitchSettings(name="pbx1"), log))
    return {leg.id: leg for leg in log.ends}


async def test_a_note_names_the_payer_by_the_rules_of_a_question():
    legs = await reported(
        RATER_NOTES_0=note("dialled")
        + note("forwarded", "out,0612345678,1001,PJSIP/1001-01,PJSIP/1002-02,,,,1002,acme"),
        RATER_NOTES_499=note("freepbx", "out,0612345678,1001,PJSIP/1001-01,,,,1002,1002,acme")
        + note("sent-on", "out,0612345678,0307654321,PJSIP/trunk-01,,,,,0205550100,")
        + note("comma", DIALLED + ", inc."),
    )
    assert {name: payer(leg) for name, leg in legs.items()} == {
        "dialled": ("acme", "1001", "1001"),
        "forwarded": ("", "1002", ""),
        "freepbx": ("", "1002", ""),
        "sent-on": ("", "", "0205550100"),
        "comma": ("acme, inc.", "1001", "1001"),
    }
    assert (legs["dialled"].answered_us, legs["dialled"].ended_us) == (1797000010_250000, 1797000060_500000)


async def test_settled_notes_and_those_of_phones_are_left_out_and_no_answer_is_made_up():
    notes = note("busy", answered="0.000000") + note("phone", channel="PJSIP/1002-03")
    legs = await reported(RATER_SETTLED="1797000050", RATER_NOTES_7=notes + note("old", ended="1797000049.0"))
    assert {name: leg.answered_us for name, leg in legs.items()} == {"busy": 0}


async def test_a_note_that_is_damaged_or_pushed_out_is_named_and_costs_no_other(caplog):
    assert list(await reported(RATER_NOTES_1=note("whole") + note("cut")[:40])) == ["whole"]
    assert caplog.text.count("are lost") == 1
    assert list(await reported(RATER_NOTES_1="nonsense~" + note("whole"))) == ["whole"]
    assert caplog.text.count("are lost") == 2
    await reported(RATER_SETTLED="1797000070", RATER_NOTES_1=note("whole") + note("cut")[:40])
    assert caplog.text.count("are lost") == 2
