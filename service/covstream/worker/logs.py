"""Logs as JSON lines on standard error."""

import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime

from covstream.errors import CovstreamError

log = logging.getLogger(__name__)
_STANDARD = {*vars(logging.makeLogRecord({})), "message", "asctime"}
_REPEAT_SECONDS = 300


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **{name: value for name, value in vars(record).items() if name not in _STANDARD},
        }
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line, default=str)  # ASCII only, so no name can drive a terminal


class _LibraryFilter(logging.Filter):
    """Thins out librdkafka's warnings: in an outage, each client repeats them without end."""

    def __init__(self) -> None:
        self._said_at: dict[str, float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        message = record.getMessage()
        # Every client gets every COVSTREAM_KAFKA_* property, also those for other kinds of client.
        if "will be ignored by this" in message:
            return False
        facility = message.partition(" ")[0]
        if record.levelno >= logging.INFO and not log.isEnabledFor(logging.DEBUG):
            if record.created < self._said_at.get(facility, 0) + _REPEAT_SECONDS:
                return False
            self._said_at[facility] = record.created
        return True


@contextmanager
def logging_as_json(level: str) -> Iterator[None]:
    """Log covstream at `level`, and other libraries' warnings.

    An exception that ends the block is logged too, and becomes SystemExit.
    """
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonFormatter())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("covstream").setLevel(level)
    logging.getLogger("covstream.librdkafka").addFilter(_LibraryFilter())
    logging.captureWarnings(True)
    # Said of a transaction that was given up, which the next producer ends.
    warnings.filterwarnings("ignore", "Producer abort_transaction failed during close")
    try:
        yield
    except CovstreamError as error:
        log.critical("%s", error)
        raise SystemExit(2) from None
    except Exception:
        log.critical("stopping on an unexpected error", exc_info=True)
        raise SystemExit(1) from None
