import random
import tracemalloc

import pytest
from aiokafka.record import MemoryRecords
from aiokafka.record.default_records import DefaultRecordBatchBuilder
from hypothesis import given
from hypothesis import strategies as st

from stream_app.kafka.aiokafka_seam import FetchedBatch
from stream_app.kafka.fetching import Fetch
from stream_app.kafka.record_batches import MAX_BATCH_BYTES, record_batches
from stream_app.kafka.topics import partition_of, partitions_of_keys
from stream_app.kafka.unpacking import KEPT_BYTES, Unpacker
from stream_app.support.packed import pack
from stream_app.support.texts import Texts


def read_back(keys, values, **options):
    sealed = [batch.sealed(True, 7, 1, 0) for batch in record_batches(pack(keys), pack(values), 12345, **options)]
    batches = [MemoryRecords(data).next_batch() for data in sealed]
    assert all(batch.validate_crc() and batch.is_transactional and batch.producer_id == 7 for batch in batches)
    return sealed, [(record.key, record.value, record.timestamp) for batch in batches for record in batch]


def unpacker_of(values, codec, start=0):
    """Of one batch that aiokafka has built, with keys and headers."""
    builder = DefaultRecordBatchBuilder(2, codec, False, -1, -1, -1, 2**31 - 1)
    for offset, value in enumerate(values):
        builder.append(offset, 1000 + offset, b"key" * (offset % 2) or None, value, [("trace", b"x")] * (offset % 3))
    unpacker = Unpacker(start)
    unpacker.add([Fetch(0, start, len(values) + 1, [FetchedBatch(None, memoryview(bytes(builder.build())))], 0)])
    return unpacker


def taken(unpacker, most_records, most_bytes):
    while unpacker:
        yield (messages := unpacker.peek(most_records, most_bytes))
        unpacker.pass_to(messages.next_offset)


@given(st.lists(st.tuples(st.binary(max_size=200), st.binary(max_size=300)), min_size=1))
def test_aiokafka_reads_back_what_was_put_in_with_none_for_an_empty_key_or_value(records):
    _, read = read_back(*zip(*records, strict=True))
    assert read == [(key or None, value or None, 12345) for key, value in records]


def test_a_compacted_topic_gets_an_empty_key_since_it_refuses_none():
    assert read_back([b""], [b"v"], needs_keys=True)[1] == [(b"", b"v", 12345)]


def test_batches_stay_under_the_limit_and_a_larger_record_is_compressed_to_fit():
    values = [
        str(random.Random(size).getrandbits(4000)).encode() * (size // 1200)
        for size in (400_000, 400_000, 400_000, 1_500_000, 1200)
    ]
    sealed, read = read_back([b"k"] * 5, values)
    assert [value for _, value, _ in read] == values
    assert [len(data) <= MAX_BATCH_BYTES for data in sealed] == [True] * 4


@given(st.lists(st.text(max_size=20), min_size=1), st.integers(1, 100))
def test_the_kernel_puts_a_key_where_the_producers_do(keys, count):
    assert partitions_of_keys(Texts.of(keys).packed, count).tolist() == [partition_of(key, count) for key in keys]


@pytest.mark.parametrize("codec", range(5))
def test_every_record_from_the_offset_on_is_unpacked_once_in_portions(codec):
    rng = random.Random(codec)
    values = [rng.choice([None, b"", b"%d " % n * rng.randrange(3000)]) for n in range(2000)]
    portions = list(taken(unpacker_of(values, codec, start=7), 90, 200_000))
    assert [value for each in portions for value in each.values.unpacked()] == [value or b"" for value in values[7:]]
    assert [time for each in portions for time in each.timestamps.tolist()] == list(range(1007, 3000))
    assert all(len(each.offsets) <= 90 and each.sizes.sum() <= 200_000 for each in portions)
    assert portions[-1].next_offset == 2001


@pytest.mark.parametrize("codec", [1, 3, 4])
def test_a_small_batch_that_holds_a_great_deal_is_never_all_in_memory(codec):
    unpacker = unpacker_of([b" " * 400_000] * 100 + [b"a" * 40_000_000, b"last"], codec)
    next(taken(unpacker_of([b" " * 999], codec), 1, 1))  # compiling takes memory too
    tracemalloc.start()
    found = [
        (size, len(value))
        for each in taken(unpacker, 1000, 1 << 20)
        for size, value in zip(each.sizes, each.values.unpacked(), strict=True)
    ]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert ([size for size, _ in found[99:]], found[-1][1]) == ([400_000, 40_000_000, 4], 4)
    assert KEPT_BYTES - 100 < found[100][1] < 2 * KEPT_BYTES < peak < 30_000_000
