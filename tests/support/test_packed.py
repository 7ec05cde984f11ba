import json
import os
import subprocess
import sys

import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from stream_app.support.packed import inserted, pack, pack_json

strings = st.lists(st.binary(max_size=40), max_size=10)


@given(strings)
@example([b"", b"\n", b""])
def test_packed_strings_come_back_unchanged(values):
    assert (pack(values).unpacked(), pack(values).size) == (values, len(values))


@given(strings)
def test_lines_follow_the_order_of_the_rows_taken(values):
    backwards = pack(values).take(np.arange(len(values))[::-1])
    assert bytes(backwards.as_lines()) == b"".join(value + b"\n" for value in reversed(values))


@given(st.lists(st.none() | st.text() | st.integers()))
@example(["a\nb", "\r\u2028", 10**30])
def test_each_value_becomes_one_json_string(values):
    assert list(map(json.loads, pack_json(values).unpacked())) == values


def test_inserted_strings_keep_their_order_before_their_rows():
    merged = inserted(pack([b"a", b"b"]), np.array([0, 1, 1, 2]), pack([b"1", b"2", b"3", b"4"]))
    assert merged.unpacked() == [b"1", b"a", b"2", b"3", b"b", b"4"]


def test_bounds_are_checked_on_request_even_though_unchecked_kernels_are_cached():
    assert pack([b"x"]).unpacked() == [b"x"]
    beyond = "from stream_app.support.packed import *; p = pack([b'x']); p._replace(ends=p.ends + 1).unpacked()"
    run = subprocess.run(
        [sys.executable, "-c", beyond], env=os.environ | {"NUMBA_BOUNDSCHECK": "1"}, capture_output=True
    )
    assert b"IndexError" in run.stderr
