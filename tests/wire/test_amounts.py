from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_app.engine.rejections import Rejection
from stream_app.wire.input.amounts import micros_of, read_micros


@pytest.mark.parametrize(
    ("value", "micros"),
    [(2.13, 2_130_000), (" 2.13 ", 2_130_000), ("1e-6", 1), (".5", 500_000), (10**8, 10**14), (4e-7, 0), (5e-7, 1)],
)
def test_an_amount_is_read_to_the_nearest_micro(value, micros):
    assert read_micros(value, "cost") == micros


@pytest.mark.parametrize("value", ["1_000", "0x10", "1,5", "٣", "1e" + "9" * 30, "Infinity", None, False, 10**8 + 1])
def test_anything_else_is_rejected_by_its_field(value):
    with pytest.raises(Rejection, match="cost should be a number"):
        read_micros(value, "cost")


@given(st.lists(st.integers(0, 10**15), min_size=1))
def test_a_column_of_floats_rounds_as_their_digits_do(tenths_of_micros):
    amounts = np.array([float(Decimal(tenths).scaleb(-7)) for tenths in tenths_of_micros])
    assert micros_of(amounts).tolist() == [(tenths + 5) // 10 for tenths in tenths_of_micros]
