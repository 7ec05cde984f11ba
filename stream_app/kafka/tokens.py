"""The token for SASL OAUTHBEARER, from a file that something else keeps fresh."""

import functools
import logging
import re
from pathlib import Path
from typing import Annotated

from aiokafka.abc import AbstractTokenProvider
from pydantic import Field

from stream_app.support.errors import RevshareError
from stream_app.support.secrets import read_secret_file

log = logging.getLogger(__name__)

# The characters that RFC 7628 and RFC 6750 allow, so that nothing can end a field of the login early.
Extension = Annotated[str, Field(pattern=r"^[A-Za-z]+$")]
ExtensionValue = Annotated[str, Field(pattern=r"^[ -~]+$")]
_TOKEN = re.compile(r"[A-Za-z0-9._~+/-]+=*")


class _TokenFile(AbstractTokenProvider):
    def __init__(self, file: Path, extensions: dict[str, str]) -> None:
        self._file, self._extensions = file, extensions
        self._token = self._read()

    async def token(self) -> str:
        """For each new connection. A file that is being replaced may be missing or empty for a moment."""
        try:
            self._token = self._read()
        except RevshareError as error:
            log.warning("Using the last token: %s", error)
        return self._token

    def extensions(self) -> dict[str, str]:
        return self._extensions

    def _read(self) -> str:
        if not _TOKEN.fullmatch(token := read_secret_file(self._file).strip()):
            raise RevshareError(f"sasl_token_file {self._file} should hold a bearer token and nothing else")
        return token


@functools.cache
def token_file(file: Path, *extensions: tuple[str, str]) -> AbstractTokenProvider:
    """One for all of a process's clients, so that a new client has the last token too."""
    return _TokenFile(file, dict(extensions))
