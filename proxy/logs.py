"""The log: one line for each event, as text or as JSON, with the id of the request behind it."""

import json
import logging
from contextvars import ContextVar
from datetime import UTC, datetime

from proxy.config.settings import LogSettings

ACCESS_LOGGER = "proxy.access"
# Tasks inherit it, so a download or a job logs under the request that began it.
request_id: ContextVar[str] = ContextVar("request_id", default="")

# Below `warning`, these write out request headers and credentials.
_INDISCREET_LOGGERS = ("aiobotocore", "botocore", "urllib3", "azure", "google")


class TextFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        request = f"[{current}] " if (current := request_id.get()) else ""
        time = self.formatTime(record, "%F %T")
        return f"{time} {record.levelname} {request}{printable(record.message)}"


class JsonFormatter(logging.Formatter):
    """A record's `fields`, given as `extra`, become members of its line."""

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if current := request_id.get():
            line["request_id"] = current
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line)


def set_up_logging(settings: LogSettings) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter() if settings.format == "json" else TextFormatter())
    logging.basicConfig(level=settings.level.upper(), handlers=[handler])
    logging.captureWarnings(True)
    logging.getLogger(ACCESS_LOGGER).setLevel(logging.INFO)  # it has a switch of its own
    for name in _INDISCREET_LOGGERS:
        logging.getLogger(name).setLevel(max(logging.WARNING, logging.getLogger().level))


def printable(text: str) -> str:
    """What a client or an origin wrote must not begin a line, or command a terminal."""
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)
