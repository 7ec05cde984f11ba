"""TLS, SASL, the documented ACLs and a managed cluster's limits, on a local broker that enforces them."""

import asyncio
import base64
import json
import re
import subprocess
import time
from pathlib import Path

import pytest
import trustme
from aiokafka.admin import NewTopic
from aiokafka.protocol.admin import CreateAclsRequest, ListGroupsRequest
from cryptography.hazmat.primitives import serialization

from stream_app.broker.jars import kafka_classpath, maven_classpath
from stream_app.broker.java import find_java
from stream_app.broker.node import KafkaNode
from stream_app.cluster.deployment import Deployment
from stream_app.cluster.topics import Accepted, Topic, provision, provision_for_worker
from stream_app.kafka.clients import open_admin
from stream_app.kafka.topics import topic_settings
from stream_app.operations.sending import send_records
from stream_app.support.errors import RevshareError
from stream_app.support.processes import free_ports
from stream_app.worker.warm_up import warm_up
from tests.markets import command, run
from tests.operations.topics import append
from tests.worker.harness import Exchange, auction, until
from tests.worker.owners import owner

PASSWORD = "s3cret-of-the-test"
LOGIN = "org.apache.kafka.common.security"
RESOURCES = {"Topic": 2, "Group": 3, "TransactionalId": 5}
OPERATIONS = {"Read": 3, "Write": 4, "Create": 5, "Describe": 8, "DescribeConfigs": 10}
PATTERNS, ALLOW = {"literal": 3, "prefixed": 4}, 3
COMPILER = "org.eclipse.jdt", "ecj", "3.37.0"  # the Java that runs Kafka may have none
POLICY = Path(__file__).with_name("ManagedPolicy.java")
MANUAL = (Path(__file__).parents[2] / "docs" / "operations.md").read_text()


def write_identity(authority, name, path):
    issued = authority.issue_cert(name)
    key = serialization.load_pem_private_key(issued.private_key_pem.bytes(), None)
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    path.write_bytes(key.private_bytes(*form) + issued.cert_chain_pems[0].bytes())


async def grant_documented_acls(address):
    rows = re.findall(r"^\| (Topic|Group|TransactionalId) \| `(\S+)`, (\w+) \| ([\w, ]+) \|$", MANUAL, re.MULTILINE)
    async with open_admin(Deployment(broker=address)) as admin:
        for resource, name, pattern, operations in rows:
            for operation in operations.split(", "):
                acl = RESOURCES[resource], name, PATTERNS[pattern], "User:worker", "*", OPERATIONS[operation], ALLOW
                assert (await admin._send_request(CreateAclsRequest(*acl))).creation_responses[0][0] == 0


async def grant_to_stranger(deployment, *rights):
    async with open_admin(deployment) as admin:
        for topic, operation in rights:
            resource = RESOURCES["Topic"], deployment.topic(topic), PATTERNS["literal"]
            await admin._send_request(CreateAclsRequest(*resource, "User:stranger", "*", OPERATIONS[operation], ALLOW))


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    """The addresses by protocol, and the folder with the certificates. The plain listener is the administrator's."""
    folder, authority = tmp_path_factory.mktemp("secured"), trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    write_identity(authority, "127.0.0.1", folder / "server.pem")
    write_identity(authority, "client", folder / "client.pem")
    ports = dict(zip(["PLAINTEXT", "SSL", "SASL_SSL", "SASL_PLAINTEXT", "CONTROLLER"], free_ports(5), strict=True))
    addresses = {name: f"127.0.0.1:{port}" for name, port in ports.items()}
    listeners = [f"{name}://{address}" for name, address in addresses.items()]
    properties = {
        "listeners": ",".join(listeners),
        "advertised.listeners": ",".join(listeners[:-1]),
        "listener.security.protocol.map": ",".join(f"{n}:{n.replace('CONTROLLER', 'PLAINTEXT')}" for n in ports),
        "controller.quorum.voters": f"1@{addresses['CONTROLLER']}",
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": folder / "server.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": folder / "ca.pem",
        "ssl.client.auth": "required",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS",
        "create.topic.policy.class.name": "ManagedPolicy",
        "listener.name.sasl_plaintext.scram-sha-256.connections.max.reauth.ms": 1500,
    }
    for listener in ("listener.name.sasl_ssl", "listener.name.sasl_plaintext"):
        users = f'user_worker="{PASSWORD}" user_stranger="{PASSWORD}"'
        properties[f"{listener}.plain.sasl.jaas.config"] = f"{LOGIN}.plain.PlainLoginModule required {users};"
        bearer = f"{LOGIN}.oauthbearer.OAuthBearerLoginModule required unsecuredLoginStringClaim_sub=broker;"
        properties[f"{listener}.oauthbearer.sasl.jaas.config"] = bearer
        properties[f"{listener}.oauthbearer.connections.max.reauth.ms"] = (
            60_000  # so that a session ends with its token
        )
        for bits in (256, 512):
            properties[f"{listener}.scram-sha-{bits}.sasl.jaas.config"] = f"{LOGIN}.scram.ScramLoginModule required;"
    compiler = [find_java(), "-cp", maven_classpath(*COMPILER), "org.eclipse.jdt.internal.compiler.batch.Main", "-17"]
    clients = next(Path(kafka_classpath()).parent.glob("kafka-clients-*"))
    subprocess.run([*compiler, "-proc:none", "-cp", clients, "-d", folder / "classes", POLICY], check=True)
    with KafkaNode(folder, ports["PLAINTEXT"], properties, [folder / "classes"]) as node:
        tool = [find_java(), "-cp", kafka_classpath(), "kafka.admin.ConfigCommand", "--bootstrap-server", node.address]
        for bits in (256, 512):
            change = ["--alter", "--add-config", f"SCRAM-SHA-{bits}=[password={PASSWORD}]", "--user", "worker"]
            subprocess.run([*tool, *change], check=True, capture_output=True)
        asyncio.run(grant_documented_acls(node.address))
        yield addresses, folder
        node.kill()


def settings(secured, protocol, **changes):
    addresses, folder = secured
    own = {"broker": addresses[protocol], "security_protocol": protocol, "ssl_ca_file": folder / "ca.pem"}
    return own | {"sasl_username": "worker"} | changes


async def cluster_id(secured, protocol, **changes):
    async with open_admin(Deployment(**settings(secured, protocol, **changes))) as admin:
        return (await admin.describe_cluster())["cluster_id"]


async def test_a_worker_settles_over_tls_and_scram_with_only_the_documented_acls(secured, tmp_path):
    (tmp_path / "password").write_text(PASSWORD + "\n")
    own = settings(secured, "SASL_SSL", sasl_mechanism="SCRAM-SHA-512", sasl_password_file=tmp_path / "password")
    own["broker"] = f"127.0.0.1:{free_ports(1)[0]},{own['broker']}"  # the first address is down
    exchange = Exchange(own["broker"], "revshare", tmp_path)
    exchange.configure(**own)
    async with open_admin(Deployment(broker=secured[0]["PLAINTEXT"])) as admin:
        await admin.create_topics([NewTopic("revshare.auctions", 3, 1), NewTopic("revshare.settlements", 2, 1)])

    async def exchange_metrics():
        return [record for record in await exchange.read(Topic.METRICS) if record["total"]]

    with exchange.worker_process(**own, log_format="json", flags=["--verbose"]) as worker:
        await exchange.send([auction(1, seller=f"s{number}") for number in range(9)])
        await asyncio.to_thread(worker.wait_until_ready)
        assert len(await exchange.settlements()) == 9
        await until(exchange_metrics)
    lines = worker.log.read_text().splitlines()
    assert all(line.startswith('{"time":') and PASSWORD not in line for line in lines)
    assert any("Assigned partitions: 0, 1, 2" in line for line in lines)


@pytest.mark.parametrize("may_see_accounts", [False, True])
def test_an_auditor_who_may_read_only_the_settlements_gets_a_note(
    secured, prefix, capsys, monkeypatch, may_see_accounts
):
    async def prepare():
        deployment = Deployment(broker=secured[0]["PLAINTEXT"], topic_prefix=prefix)
        await provision(deployment)
        await append(deployment, Topic.SETTLEMENTS, run([json.loads(auction(1))]).values, b"s")
        await append(deployment, Topic.ACCOUNTS_CHANGELOG, [b"state"], b"key")
        rights = [(Topic.SETTLEMENTS, "Read"), *[(Topic.ACCOUNTS_CHANGELOG, "Describe")] * may_see_accounts]
        await grant_to_stranger(deployment, *rights)

    asyncio.run(prepare())
    for name, value in {
        "SECURITY_PROTOCOL": "SASL_PLAINTEXT",
        "SASL_USERNAME": "stranger",
        "SASL_PASSWORD": PASSWORD,
    }.items():
        monkeypatch.setenv(f"REVSHARE_{name}", value)
    status, _, err = command(capsys, "audit", "--broker", secured[0]["SASL_PLAINTEXT"], "--topic-prefix", prefix)
    assert (status, "Kafka refused" in err, "accounts are not compared" in err) == (0, may_see_accounts, True)


async def test_whoever_may_write_only_orders_can_send_one_and_no_auction(secured, prefix, monkeypatch):
    monkeypatch.setenv("REVSHARE_SASL_PASSWORD", PASSWORD)
    own = {"topic_prefix": prefix, "orders_topic": True}
    await provision(deployment := Deployment(broker=secured[0]["PLAINTEXT"], **own), [Topic.AUCTIONS, Topic.ORDERS])
    await grant_to_stranger(deployment, (Topic.ORDERS, "Write"), (Topic.AUCTIONS, "Describe"))
    clerk = Deployment(**settings(secured, "SASL_SSL", sasl_username="stranger"), **own)
    assert await send_records(clerk, [("s", b'{"type": "close", "sellers": ["s"]}')]) == 1
    with pytest.raises(RevshareError, match="TopicAuthorizationFailedError"):
        await send_records(clerk, [("s", auction(1))])


def token(seconds):
    """Unsigned, which a broker accepts unless it is given a validator."""
    parts = {"alg": "none"}, {"sub": "worker", "iat": time.time() - 100, "exp": time.time() + seconds}
    return "".join(base64.urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=") + "." for part in parts)


async def test_a_worker_names_an_expired_token_and_goes_on_once_the_file_has_rotated(secured, tmp_path):
    own = settings(secured, "SASL_SSL", sasl_mechanism="OAUTHBEARER", sasl_token_file=(file := tmp_path / "token"))
    admin, exchange = (Exchange(broker, "revshare", tmp_path) for broker in (secured[0]["PLAINTEXT"], own["broker"]))
    exchange.configure(**own, sasl_extensions={"logicalCluster": "lkc-1"})
    await asyncio.to_thread(warm_up)
    file.write_text(token(8) + "\n")
    async with exchange.worker() as worker:
        file.write_text("")  # as while it is being replaced
        await provision(exchange.deployment)
        await until(lambda: f"it refused the token in {file}" in "".join(worker.problems()))
        file.write_text(token(600))
        await admin.send([auction(1, seller="rotated")])
        assert len((await admin.settlements())["rotated"]) == 1


async def test_no_request_fails_as_sasl_sessions_end(secured, monkeypatch):
    monkeypatch.setenv("REVSHARE_SASL_PASSWORD", PASSWORD)
    deployment = Deployment(**settings(secured, "SASL_PLAINTEXT", sasl_mechanism="SCRAM-SHA-256"))
    async with open_admin(deployment) as admin:
        for _ in range(40):  # for longer than a session
            assert await admin._client.send(1, ListGroupsRequest())
            await asyncio.sleep(0.05)


async def test_a_managed_cluster_gets_the_settings_that_it_allows_and_may_keep_some_to_itself(
    secured, tmp_path, monkeypatch, caplog
):
    async def as_redpanda_reports(*arguments):
        return {
            topic: {key: value for key, value in own.items() if key != "min.insync.replicas"}
            for topic, own in (await topic_settings(*arguments)).items()
        }

    monkeypatch.setattr("stream_app.cluster.topics.topic_settings", as_redpanda_reports)
    exchange = Exchange(secured[0]["PLAINTEXT"], "managed", tmp_path)
    exchange.configure(partitions=1, replication=1)
    with caplog.at_level("INFO", "stream_app"):
        made = (await provision_for_worker(exchange.deployment, Accepted())).settings
    assert "does not let min.insync.replicas, segment.bytes be set" in caplog.text
    assert "does not report min.insync.replicas for every topic" in caplog.text
    kept = {key: made[Topic.RESERVES][key] for key in ("cleanup.policy", "min.cleanable.dirty.ratio")}
    assert kept == {"cleanup.policy": "compact", "min.cleanable.dirty.ratio": "0.3"}
    assert made[Topic.AUCTIONS]["message.timestamp.type"] == "LogAppendTime"
    await exchange.send([auction(1)])
    async with owner(exchange):
        assert len((await exchange.settlements())["s"]) == 1
    with pytest.raises(RevshareError, match=r"cannot create the topic managed-strictly.auctions: .*retention.bytes"):
        await provision(exchange.deployment.model_copy(update={"topic_prefix": "managed-strictly"}))


async def test_a_worker_that_may_not_read_its_group_says_so(secured, monkeypatch):
    monkeypatch.setenv("REVSHARE_SASL_PASSWORD", PASSWORD)
    with pytest.raises(RevshareError, match=r"does not let this user read the group revshare\.other"):
        await provision_for_worker(
            Deployment(**settings(secured, "SASL_SSL"), topic_prefix="revshare.other"), Accepted()
        )


@pytest.mark.parametrize(
    ("content", "cause"),
    [(token(-50), "it refused the token in"), ('{"access_token": "s3cret"}', "should hold a bearer"), (None, "read")],
    ids=["expired", "not bare", "missing"],
)
async def test_a_bad_token_is_named_and_not_shown(secured, tmp_path, content, cause):
    if content:
        (tmp_path / "token").write_text(content)
    with pytest.raises(RevshareError, match=cause) as failure:
        await cluster_id(secured, "SASL_SSL", sasl_mechanism="OAUTHBEARER", sasl_token_file=tmp_path / "token")
    assert str(tmp_path) in str(failure.value)
    assert str(content) not in str(failure.value)


async def test_each_way_of_logging_in_reaches_the_cluster(secured, monkeypatch):
    monkeypatch.setenv("REVSHARE_SASL_PASSWORD", PASSWORD)
    expected = await cluster_id(secured, "PLAINTEXT")
    assert await cluster_id(secured, "SSL", ssl_cert_file=secured[1] / "client.pem") == expected
    for protocol in ("SASL_SSL", "SASL_PLAINTEXT"):
        for mechanism in ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"):
            assert await cluster_id(secured, protocol, sasl_mechanism=mechanism) == expected


@pytest.mark.parametrize(
    ("protocol", "password", "changes", "cause"),
    [
        ("SASL_SSL", "wrong-password", {}, "refused the PLAIN login of worker"),
        ("SASL_SSL", "wrong-password", {"sasl_mechanism": "SCRAM-SHA-256"}, "refused the SCRAM-SHA-256 login"),
        ("SASL_SSL", PASSWORD, {"ssl_ca_file": None}, "certificate is not trusted"),
        ("SASL_SSL", PASSWORD, {"ssl_ca_file": "missing.pem"}, "cannot load ssl_ca_file"),
        ("SASL_SSL", "", {}, "needs sasl_username, and either REVSHARE_SASL_PASSWORD"),
        ("SSL", PASSWORD, {}, "does not accept this client over SSL"),
        ("SASL_SSL", PASSWORD, {"sasl_username": "stranger"}, "the topic revshare.*Authorization"),
    ],
)
async def test_a_failure_names_its_cause_and_not_the_password(secured, monkeypatch, protocol, password, changes, cause):
    monkeypatch.setenv("REVSHARE_SASL_PASSWORD", password)
    with pytest.raises(RevshareError, match=cause) as failure:
        await provision(Deployment(**settings(secured, protocol, **changes)))
    assert (password or PASSWORD) not in str(failure.value)
