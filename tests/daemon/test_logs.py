import json
import logging

from rater.daemon.logs import FieldFormatter

RECORD = logging.makeLogRecord({"msg": "call refused", "levelname": "INFO", "caller": 'x\nlevel=error "y"'})


def test_a_callers_text_cannot_pose_as_a_field_or_a_line():
    assert (
        FieldFormatter(False).format(RECORD).endswith(r'message="call refused" caller="x\nlevel=error \"y\""')
    )


def test_a_json_line_has_the_fields():
    assert json.loads(FieldFormatter(True).format(RECORD))["caller"] == RECORD.caller
