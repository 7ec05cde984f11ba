import asyncio
import json
import uuid
from pathlib import Path

from aiokafka.admin import NewTopic

from stream_app import offer, quote
from stream_app.cluster.deployment import Deployment
from stream_app.kafka.clients import open_admin, open_producer
from tests.test_quotes import VECTORS

EXAMPLE = Path(__file__).parents[1] / ".venv" / "bin" / "revshare-go-example"


async def test_the_go_example_quotes_from_the_latest_committed_record(broker):
    assert EXAMPLE.exists(), "scripts/test-go builds the example"
    deployment, topic = Deployment(broker=broker), f"go-{uuid.uuid4().hex}.reserves"
    record = VECTORS["offers and outcomes"]["record"] | {"seller": "s"}
    async with open_admin(deployment) as admin:
        await admin.create_topics([NewTopic(topic, 1, 1)])
    async with open_producer(deployment, transactional_id=topic) as producer:
        for value, end in (
            (record, producer.commit_transaction),
            (record | {"paused": True}, producer.abort_transaction),
            (record | {"seller": "last"}, producer.commit_transaction),
        ):
            await producer.begin_transaction()
            await producer.send_and_wait(topic, json.dumps(value).encode(), value["seller"].encode())
            await end()

    pipes = {"stdin": asyncio.subprocess.PIPE, "stdout": asyncio.subprocess.PIPE}
    example = await asyncio.create_subprocess_exec(EXAMPLE, "-broker", broker, "-topic", topic, **pipes)

    async def ask(seller):
        example.stdin.write(f"{seller} a-1 850000 2500000\n".encode())
        return (await example.stdout.readline()).decode()

    try:
        async with asyncio.timeout(60):
            while (await ask("last")).endswith("model=0\n"):
                await asyncio.sleep(0.05)
            (reserve, arm, model), (amount, *_) = (
                quote(record, "a-1", 0.85).values(),
                offer(record, "a-1", 2.5, 0.85).values(),
            )
            assert await ask("s") == f"reserve={reserve} offer={amount} arm={arm} model={model}\n"
            assert await ask("new") == "reserve=1062500 offer=2000000 arm= model=0\n"
    finally:
        example.kill()
        await example.wait()
