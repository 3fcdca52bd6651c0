"""Log lines on standard error: a fixed message and its fields, as key=value text or as JSON."""

import json
import logging
import re
from datetime import UTC, datetime

from rater.runtime.settings import LogSettings

_STANDARD = {*vars(logging.makeLogRecord({})), "message", "asctime", "taskName"}
_BARE = re.compile(r"[\w./:+@-]+", re.ASCII)


class FieldFormatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        fields: dict[str, object] = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "message": record.getMessage(),
        }
        fields |= {name: value for name, value in vars(record).items() if name not in _STANDARD}
        if record.exc_info:
            fields["traceback"] = self.formatException(record.exc_info)
        if self._as_json:
            return json.dumps(fields, default=str)
        # Quoted, so that text from a caller cannot pose as a field or a line.
        texts = {name: str(value) for name, value in fields.items()}
        return " ".join(
            f"{name}={text if _BARE.fullmatch(text) else json.dumps(text)}" for name, text in texts.items()
        )


def set_up_logging(settings: LogSettings) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(FieldFormatter(settings.format == "json"))
    # Libraries stay at warnings: at debug level they print what they send, logins included.
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("rater").setLevel(settings.level.upper())
