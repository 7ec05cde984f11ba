"""The settings that say where and how revshare runs.

Those that bear on money, such as `idle_close_after`, act only through orders that a worker writes to the input.
`orders_topic` and `sources` are the exceptions: they decide which records count, so they are part of the workers'
fingerprint.
"""

import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from stream_app.kafka.clients import Cluster
from stream_app.support.errors import RevshareError
from stream_app.support.processes import LOOPBACK
from stream_app.support.secrets import read_secret
from stream_app.support.settings import Duration, duration_ms
from stream_app.wire.sources.settings import Source, SourceName

REGISTRY_PASSWORD = "REVSHARE_SCHEMA_REGISTRY_PASSWORD"


def _registry_url(text: str) -> str:
    if not re.fullmatch(r"https?://[^\s/@?#]+(/[^\s?#]*)?", text):
        raise ValueError('should be an address such as "https://registry.example:8081", with no user or password in it')
    return text.rstrip("/")


class Deployment(Cluster):
    # For topics that revshare creates. Unless set, the replication is 3, or as many as there are brokers.
    partitions: int = Field(4, ge=1, le=10_000)
    replication: int | None = Field(None, ge=1)
    orders_topic: bool = False

    sources: dict[SourceName, Source] = Field(default_factory=dict)
    schema_registry: Annotated[str, AfterValidator(_registry_url)] | None = None
    schema_registry_username: str | None = None
    schema_registry_password_file: Path | None = None

    session_timeout: Duration = duration_ms("8s")
    idle_close_after: Duration = duration_ms("10m")
    shrink_after: Duration = duration_ms("7d")
    stalled_after: Duration = duration_ms("30s")
    issuer: str = Field("", max_length=500)  # who issues statements and invoices
    log_format: Literal["text", "json"] = "text"

    web_host: str = LOOPBACK
    web_port: int | None = Field(None, ge=0, lt=2**16)  # unless set, 6066 or else any free port
    web_advertised_host: str | None = None
    web_token_file: Path | None = None

    @model_validator(mode="after")
    def _check_sources(self) -> Self:
        for name, source in self.sources.items():
            if source.topic in (self.topic("auctions"), self.topic("orders"), self.topic("settlements")):
                raise ValueError(f"sources.{name} names {source.topic}, which is revshare's own topic")
        return self

    def registry_login(self) -> tuple[str, str] | None:
        """The user and password for the schema registry, if it has any."""
        username = self.schema_registry_username
        password = read_secret(REGISTRY_PASSWORD, self.schema_registry_password_file)
        if username and password:
            return username, password
        if username or password:
            raise RevshareError(
                f"a login to the schema registry needs schema_registry_username, and either {REGISTRY_PASSWORD} or "
                "schema_registry_password_file"
            )
        return None
