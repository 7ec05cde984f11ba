"""When going on could lose or double a payout, a worker refuses and names the cause."""

import pytest
from aiokafka import TopicPartition
from aiokafka.admin import NewPartitions, NewTopic, RecordsToDelete
from aiokafka.errors import KafkaError

from stream_app.cluster.topics import TABLE_CHANGELOGS, Topic, provision
from stream_app.kafka.clients import open_admin, open_producer
from stream_app.kafka.transaction import commit
from stream_app.support.errors import UnusableState
from stream_app.wire.changelog.formats import STATE_FORMAT
from stream_app.wire.changelog.records import CHECKPOINT_KEY
from stream_app.worker import partition
from tests.worker.harness import auction, until
from tests.worker.owners import owner


@pytest.fixture
async def admin(exchange):
    """After one auction has been settled."""
    exchange.configure(partitions=1)
    async with owner(exchange):
        await exchange.send([auction("1")])
        await exchange.caught_up()
    async with open_admin(exchange.deployment) as client:
        yield client


async def refusal(exchange):
    with pytest.raises(UnusableState) as refused:
        async with owner(exchange):
            pass
    return str(refused.value)


async def grow(admin, exchange, topic):
    async def has_grown():
        return len((await admin.describe_topics([exchange.name(topic)]))[0]["partitions"]) == 3

    await admin.create_partitions({exchange.name(topic): NewPartitions(3)})
    await until(has_grown)


async def test_more_partitions_are_refused_even_if_the_changelogs_grow_too(exchange, admin):
    await grow(admin, exchange, Topic.AUCTIONS)
    assert "has 3 partitions, but the stored state is for 1" in await refusal(exchange)
    for topic in TABLE_CHANGELOGS.values():
        await grow(admin, exchange, topic)
    assert "has 3 partitions, but the stored state is for 1" in await refusal(exchange)


async def test_a_changelog_that_is_not_compacted_is_refused(exchange):
    async with open_admin(exchange.deployment) as admin:
        settings = {"cleanup.policy": "compact,delete"}
        await admin.create_topics([NewTopic(exchange.name(Topic.HISTORY_CHANGELOG), 2, 1, topic_configs=settings)])
    assert "history-changelog has cleanup.policy=compact,delete" in await refusal(exchange)


async def test_input_lost_to_retention_is_refused_until_the_loss_is_accepted(exchange, admin):
    await exchange.send([auction("2"), auction("3"), auction("4")])
    await admin.delete_records({TopicPartition(exchange.name(Topic.AUCTIONS), 0): RecordsToDelete(3)})
    assert "retention removed offsets 1 to 2" in await refusal(exchange)
    async with owner(exchange, input=True):
        assert [record["id"] for record in (await exchange.settlements())["s"]] == ["1", "4"]


async def test_state_of_a_newer_format_stops_the_command_with_one_line(exchange, admin):
    async with open_producer(exchange.deployment) as producer:
        await producer.send_and_wait(exchange.name(Topic.ACCOUNTS_CHANGELOG), bytes([STATE_FORMAT + 1]), CHECKPOINT_KEY)
    with exchange.worker_process() as worker:
        await until(lambda: worker.process.poll() is not None)
    assert worker.process.returncode == 1
    assert f"the stored state has format {STATE_FORMAT + 1}" in worker.log.read_text().splitlines()[-1]
    assert "Traceback" not in worker.log.read_text()


async def test_deleted_changelogs_are_refused_rather_than_paying_everything_again(exchange, admin):
    await exchange.delete_topics(Topic.HISTORY_CHANGELOG)
    assert "lacks some of history" in await refusal(exchange)
    await exchange.delete_topics(*TABLE_CHANGELOGS.values())
    assert "up to offset 1, but the changelog only up to 0" in await refusal(exchange)


async def test_an_input_topic_that_was_made_anew_is_refused_until_a_flag_starts_it_from_its_beginning(exchange, admin):
    await exchange.delete_topics(Topic.AUCTIONS)
    assert f"{exchange.name(Topic.AUCTIONS)} has been deleted" in await refusal(exchange)
    await exchange.send([auction("2"), auction("1"), auction("3")])
    assert "was deleted and made again; start with --accept-lost-input" in await refusal(exchange)
    async with owner(exchange, input=True):
        await exchange.caught_up()
    async with owner(exchange):
        assert [record["id"] for record in (await exchange.settlements())["s"]] == ["1", "2", "3"]


async def test_deleted_settlements_are_not_made_again_in_silence(exchange, admin):
    await exchange.delete_topics(Topic.SETTLEMENTS)
    assert f"{exchange.name(Topic.SETTLEMENTS)} has been deleted" in await refusal(exchange)
    await provision(exchange.deployment)
    assert "made again; start with --accept-lost-settlements" in await refusal(exchange)
    async with owner(exchange, settlements=True):
        await exchange.send([auction("2")])
        assert [record["seq"] for record in (await exchange.settlements())["s"]] == [2]


@pytest.mark.parametrize("topic", [Topic.AUCTIONS, Topic.SETTLEMENTS])
async def test_a_log_that_is_compacted_is_refused(exchange, topic):
    async with open_admin(exchange.deployment) as admin:
        await admin.create_topics([NewTopic(exchange.name(topic), 2, 1, topic_configs={"cleanup.policy": "compact"})])
    assert f"{exchange.name(topic)} has cleanup.policy=compact" in await refusal(exchange)


async def test_a_partition_that_was_added_by_hand_does_not_start_with_empty_ledgers(exchange, admin):
    for topic in (Topic.AUCTIONS, *TABLE_CHANGELOGS.values()):
        await grow(admin, exchange, topic)
    with pytest.raises(UnusableState, match="run revshare repartition 3"):
        async with owner(exchange, 2):
            pass


async def test_a_doubt_that_a_later_restore_lifted_is_forgotten_and_no_retry_fences_without_leave(
    exchange, monkeypatch
):
    answers, asked, restore_book = iter([False, True, False, True]), [], partition.restore_book

    async def doubtful_restore(*arguments):
        asked.append("restore")
        if not next(answers):
            raise UnusableState("another owner was writing")
        return await restore_book(*arguments)

    async def failing_commit(*_):
        monkeypatch.setattr(partition, "commit", commit)
        raise KafkaError("no answer")

    exchange.configure(partitions=1)
    monkeypatch.setattr(partition, "restore_book", doubtful_restore)
    monkeypatch.setattr("stream_app.kafka.owner.RETRY_SECONDS", 0.1)
    async with owner(exchange, may_fence=lambda: not asked.append("leave")):
        monkeypatch.setattr(partition, "commit", failing_commit)
        await exchange.send([auction("1")])
        await exchange.caught_up()
    assert asked == ["restore", *["leave", "restore"] * 3]
