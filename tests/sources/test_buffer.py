import json

from stream_app.cluster.source_progress import FORMAT, SourcePartition, SourceProgress
from stream_app.kafka.aiokafka_seam import FetchedBatch
from stream_app.kafka.fetching import Fetch
from stream_app.kafka.record_batches import record_batches
from stream_app.support.packed import pack
from stream_app.worker.intake.buffer import PartitionBuffer, map_into
from tests.sources.reading import MONDAY, reader_of, reader_with


def buffer_of(reader, values, lookahead=3):
    buffer = PartitionBuffer(
        reader.source, SourceProgress(FORMAT, SourcePartition("own", "t", 0), 0, 0, 1, 0), lookahead
    )
    (batch,) = record_batches(pack([b""] * len(values)), pack(values), MONDAY)
    fetched = FetchedBatch(None, memoryview(batch.sealed(False, -1, -1, -1)))
    buffer.unpacker.add([Fetch(0, 0, len(values), [fetched], len(values))])
    map_into([buffer], reader, 1 << 20)
    return buffer


def record(second):
    return json.dumps({"i": second, "s": "news", "t": MONDAY + 1000 * second}).encode()


def test_the_auctions_of_one_record_commit_together():
    request = {"id": "r", "site": {"publisher": {"id": "news"}}, "imp": [{"id": "1"}, {"id": "2"}]}
    value = json.dumps({"ts": MONDAY, "request": request, "responses": []}).encode()
    buffer = buffer_of(reader_of('[sources.own]\ntopic = "t"\nformat = "openrtb"'), [value, value])
    written = [json.loads(each) for each in buffer.release(1, 0).records.unpacked()]
    assert [(each["id"], each["revshare_source"]) for each in written] == [("r:1", "t/0/0"), ("r:2", "t/0/0")]
    assert (buffer.progress.offset, buffer.progress.read, buffer.progress.written) == (1, 1, 2)


def test_rejections_are_split_over_transactions_and_the_offset_waits_for_them():
    buffer = buffer_of(reader_with(), [record(0), b"bad", b"bad", record(1)])
    first = buffer.release(2, rejection_bytes=1)
    assert (first.records.size, len(first.rejections), buffer.progress.offset) == (1, 1, 2)
    second = buffer.release(1, rejection_bytes=1)
    assert (second.records.size, second.rejections[0].source.offset, buffer.progress.offset) == (1, 2, 4)


def test_what_a_partition_has_written_beyond_the_slowest_counts_against_its_horizon():
    buffer = buffer_of(reader_with(), list(map(record, range(9))))
    assert buffer.mark(MONDAY).horizon == MONDAY + 2999
    buffer.release(3, 0)
    assert (buffer.mark(MONDAY).horizon, buffer.mark(MONDAY + 2000).horizon) == (MONDAY + 3999, MONDAY + 5999)


def test_a_partition_that_is_held_back_is_not_idle():
    buffer = buffer_of(reader_with(), [record(0)])
    buffer._arrived_at -= 60
    buffer.fetched_to = 1
    buffer.note_log_end(1)
    assert not buffer.is_idle
    buffer.release(1, 0)
    assert buffer.is_idle
    buffer.note_log_end(None)  # Kafka has fallen silent
    assert not buffer.is_idle
