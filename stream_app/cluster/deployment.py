"""The settings that say where and how revshare runs. None of them changes what is paid."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from stream_app.kafka.clients import Cluster
from stream_app.support.processes import LOOPBACK
from stream_app.support.settings import Duration, duration_ms


class Deployment(Cluster):
    # For topics that revshare creates. Unless set, the replication is 3, or as many as there are brokers.
    partitions: int = Field(4, ge=1, le=10_000)
    replication: int | None = Field(None, ge=1)

    session_timeout: Duration = duration_ms("8s")
    idle_close_after: Duration = duration_ms("10m")
    shrink_after: Duration = duration_ms("7d")
    stalled_after: Duration = duration_ms("30s")
    log_format: Literal["text", "json"] = "text"

    web_host: str = LOOPBACK
    web_port: int | None = Field(None, ge=0, lt=2**16)  # unless set, 6066 or else any free port
    web_advertised_host: str | None = None
    web_token_file: Path | None = None
