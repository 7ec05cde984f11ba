"""Every Kafka client is opened here, so that all have the same addresses and security."""

import asyncio
import contextlib
import re
import socket
import ssl
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Annotated, Any, Literal

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.conn import create_conn, get_ip_port_afi
from aiokafka.errors import KafkaConnectionError, KafkaError, SaslAuthenticationFailed, UnsupportedSaslMechanismError
from pydantic import AfterValidator, Field

from stream_app.kafka.aiokafka_seam import abandon
from stream_app.kafka.tokens import Extension, ExtensionValue, token_file
from stream_app.support.errors import RevshareError
from stream_app.support.processes import LOOPBACK
from stream_app.support.secrets import SASL_PASSWORD, SSL_KEY_PASSWORD, read_secret
from stream_app.support.settings import Section

CONNECT_SECONDS = 10
_DIAGNOSIS_SECONDS = 3
_STOP_SECONDS = 2


class Unreachable(RevshareError):
    """The cluster did not answer, or did not let us in."""


class Refused(Unreachable):
    """It answered, and a login or a certificate is at fault."""


def _addresses(text: str) -> str:
    addresses = [address.strip().removeprefix("kafka://") for address in re.split("[,;]", text)]
    for address in addresses:
        match = re.fullmatch(r"(?:[\w.-]+|\[[0-9a-fA-F:]+\]):([0-9]{1,5})", address)
        if not match or not 0 < int(match[1]) < 2**16:
            raise ValueError("should be HOST:PORT, or several with commas between them")
    return ",".join(addresses)


class Cluster(Section):
    """Where Kafka is, and how to log in. The prefix starts topics and transactional ids, and names the group."""

    broker: Annotated[str, AfterValidator(_addresses)] = f"{LOOPBACK}:9092"
    topic_prefix: str = Field("revshare", pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]{0,199}$")

    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] = "PLAIN"
    sasl_username: str | None = None
    sasl_password_file: Path | None = None
    sasl_token_file: Path | None = None
    sasl_extensions: dict[Extension, ExtensionValue] = Field(default_factory=dict)
    ssl_ca_file: Path | None = None
    ssl_cert_file: Path | None = None
    ssl_key_file: Path | None = None

    def topic(self, suffix: str) -> str:
        return f"{self.topic_prefix}.{suffix}"


def connection_options(cluster: Cluster) -> dict[str, Any]:
    protocol = cluster.security_protocol
    options: dict[str, Any] = {"bootstrap_servers": cluster.broker.split(","), "security_protocol": protocol}
    if protocol.endswith("SSL"):
        options["ssl_context"] = _ssl_context(cluster)
    if protocol.startswith("SASL") and cluster.sasl_mechanism == "OAUTHBEARER":
        if not cluster.sasl_token_file:
            raise RevshareError("OAUTHBEARER needs sasl_token_file")
        tokens = token_file(cluster.sasl_token_file, *cluster.sasl_extensions.items())
        options.update(sasl_mechanism="OAUTHBEARER", sasl_oauth_token_provider=tokens)
    elif protocol.startswith("SASL"):
        username, password = cluster.sasl_username, read_secret(SASL_PASSWORD, cluster.sasl_password_file)
        if not username or not password:
            raise RevshareError(f"{protocol} needs sasl_username, and either {SASL_PASSWORD} or sasl_password_file")
        options.update(sasl_mechanism=cluster.sasl_mechanism)
        options.update(sasl_plain_username=username, sasl_plain_password=password)
    return options


def open_admin(cluster: Cluster) -> contextlib.AbstractAsyncContextManager[Any]:
    return _running(AIOKafkaAdminClient(**connection_options(cluster)), cluster)


def open_consumer(cluster: Cluster, **options: Any) -> contextlib.AbstractAsyncContextManager[Any]:
    """Reads committed records only, and joins no group."""
    options = {
        "isolation_level": "read_committed",
        "auto_offset_reset": "earliest",
        "enable_auto_commit": False,
        "fetch_max_wait_ms": 100,
        "max_partition_fetch_bytes": 4 << 20,
        **options,
    }
    return _running(AIOKafkaConsumer(**connection_options(cluster), **options), cluster)


def open_producer(cluster: Cluster, **options: Any) -> contextlib.AbstractAsyncContextManager[Any]:
    options = {"enable_idempotence": True, "acks": "all", **options}
    return _running(AIOKafkaProducer(**connection_options(cluster), **options), cluster)


@contextlib.asynccontextmanager
async def _running(client: Any, cluster: Cluster) -> AsyncIterator[Any]:
    try:
        try:
            await asyncio.wait_for(client.start(), CONNECT_SECONDS)
        except (KafkaConnectionError, OSError) as error:
            raise await _diagnosis(cluster) from error
        yield client
    finally:
        await _stop(client)


async def _diagnosis(cluster: Cluster) -> Unreachable:
    """aiokafka reports only that it failed, so connect once more to learn why."""
    options, lead = connection_options(cluster), f"cannot reach Kafka at {cluster.broker}"
    host, port, _ = get_ip_port_afi(options.pop("bootstrap_servers")[0])
    try:
        (await asyncio.wait_for(create_conn(host, port, **options), _DIAGNOSIS_SECONDS)).close()
    except ssl.SSLCertVerificationError as error:
        return Refused(f"{lead}: its certificate is not trusted ({error.verify_message}); see ssl_ca_file")
    except (SaslAuthenticationFailed, UnsupportedSaslMechanismError):
        if cluster.sasl_mechanism == "OAUTHBEARER":
            return Refused(f"{lead}: it refused the token in {cluster.sasl_token_file}")
        return Refused(f"{lead}: it refused the {cluster.sasl_mechanism} login of {cluster.sasl_username}")
    except socket.gaierror:
        return Unreachable(f"{lead}: no such host")
    except ConnectionRefusedError:
        return Unreachable(f"{lead}: the connection was refused")
    except TimeoutError:
        return Unreachable(f"{lead}: it does not answer")
    except (OSError, KafkaError):
        pass
    return Unreachable(f"{lead}: it is not ready, or does not accept this client over {cluster.security_protocol}")


async def _stop(client: Any) -> None:
    """A producer's own stop waits for ever for a broker that has gone."""
    stop = client.close if isinstance(client, AIOKafkaAdminClient) else client.stop
    stopping = asyncio.ensure_future(stop())
    try:
        await asyncio.wait([stopping], timeout=_STOP_SECONDS)
    finally:
        if stopping.cancel() or stopping.cancelled() or stopping.exception():
            await abandon(client)


def _ssl_context(cluster: Cluster) -> ssl.SSLContext:
    setting = "ssl_ca_file"
    try:
        context = ssl.create_default_context(cafile=cluster.ssl_ca_file)
        if cluster.ssl_cert_file:
            setting = "ssl_cert_file or ssl_key_file"
            password = read_secret(SSL_KEY_PASSWORD) or ""
            context.load_cert_chain(cluster.ssl_cert_file, cluster.ssl_key_file, password)
    except OSError as error:
        raise RevshareError(f"cannot load {setting}: {error.strerror or error}") from None
    return context
