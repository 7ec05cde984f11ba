"""Secrets come from a file or the environment, never from the configuration or a flag."""

import os
from pathlib import Path

from stream_app.support.errors import RevshareError

SASL_PASSWORD = "REVSHARE_SASL_PASSWORD"
SSL_KEY_PASSWORD = "REVSHARE_SSL_KEY_PASSWORD"
WEB_TOKEN = "REVSHARE_WEB_TOKEN"


def read_secret(variable: str, file: Path | None = None) -> str | None:
    return (os.environ.get(variable) if file is None else read_secret_file(file)) or None


def read_secret_file(file: Path) -> str:
    try:
        return file.read_text(encoding="utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise RevshareError(f"cannot read {file}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise RevshareError(f"cannot read {file}: it is not UTF-8 text") from None
