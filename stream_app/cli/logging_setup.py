"""The worker's log, as text or as JSON lines, on standard error."""

import logging
from datetime import UTC, datetime

import orjson

from stream_app.cli.terminal import printable

# Faust's services log under the name of the module that subclasses them.
_LIBRARIES = ("aiokafka", "faust", "mode", "aiohttp", "asyncio", "stream_app.kafka.faust_seam")


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        message = printable(record.getMessage())
        trace = self.formatException(record.exc_info) if record.exc_info else None
        if self._as_json:
            fields = {"time": time, "level": record.levelname.lower(), "logger": record.name, "message": message}
            return orjson.dumps(fields | ({"trace": trace} if trace else {})).decode()
        return f"{time} {record.levelname:<7} {message}" + (f"\n{trace}" if trace else "")


def log_to_stderr(log_format: str, verbose: bool) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(log_format == "json"))
    logging.basicConfig(level=logging.INFO, handlers=[handler], force=True)
    logging.captureWarnings(True)
    if verbose:
        for library in _LIBRARIES:
            logging.getLogger(library).setLevel(logging.INFO)


def silence_libraries() -> None:
    """They log each retry, many times a second. We report the outcome ourselves, once."""
    for library in _LIBRARIES:
        logging.getLogger(library).setLevel(logging.ERROR if library == "aiohttp" else logging.CRITICAL + 1)
