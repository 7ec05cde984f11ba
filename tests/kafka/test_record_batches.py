import numpy as np
from aiokafka.record import MemoryRecords
from hypothesis import given
from hypothesis import strategies as st

from stream_app.kafka.record_batches import MAX_BATCH_BYTES, record_batches
from stream_app.support.packed import pack


def read_back(keys, values, times):
    sealed = [batch.sealed(True, 7, 1, 0) for batch in record_batches(pack(keys), pack(values), np.array(times))]
    batches = [MemoryRecords(data).next_batch() for data in sealed]
    assert all(batch.validate_crc() and batch.is_transactional and batch.producer_id == 7 for batch in batches)
    return sealed, [(record.key, record.value, record.timestamp) for batch in batches for record in batch]


@given(st.lists(st.tuples(st.binary(max_size=200), st.binary(max_size=300), st.integers(0, 2**45)), min_size=1))
def test_aiokafka_reads_back_what_was_put_in_and_an_empty_value_as_a_tombstone(records):
    _, read = read_back(*zip(*records, strict=True))
    assert read == [(key, value or None, time) for key, value, time in records]


def test_batches_stay_under_the_limit_unless_one_record_is_larger():
    values = [b"x" * size for size in (400_000, 400_000, 400_000, 950_000, 10)]
    sealed, read = read_back([b"k"] * 5, values, [0] * 5)
    assert [value for _, value, _ in read] == values
    assert [len(data) > MAX_BATCH_BYTES for data in sealed] == [False, False, True, False]
