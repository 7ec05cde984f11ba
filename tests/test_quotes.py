import json
import subprocess
import sys
import zlib
from decimal import Decimal
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_app import RevshareError, quote
from stream_app.support.texts import Texts, crc32_of
from tests.engine.test_manual import blocks

VECTORS = json.loads((Path(__file__).parents[1] / "docs" / "quote-vectors.json").read_bytes())


@pytest.mark.parametrize("name", VECTORS)
def test_the_published_vectors_are_what_the_function_and_the_manuals_port_give(name):
    record, namespace = VECTORS[name]["record"], {}
    exec(blocks("quotes", "python")[0], namespace)
    for id, cost, segment, reserve, arm in VECTORS[name]["quotes"]:
        expected = {"reserve_micros": reserve, "arm": arm, "model": record["model"]}
        assert quote(record, id, None if cost is None else Decimal(cost) / 10**6, segment) == expected
        assert namespace["quote"](record, id, cost, segment) == (reserve, arm)


@given(st.text())
def test_the_kernels_crc_is_zlibs(text):
    assert crc32_of(Texts.of([text]).packed, 0) == zlib.crc32(text.encode())


def test_a_quote_imports_nothing_heavy():
    script = "import stream_app, sys; stream_app.quote(sys.argv[1], 'a', 1); print(*sys.modules)"
    record = json.dumps(VECTORS["outcomes"]["record"])
    modules = subprocess.run(
        [sys.executable, "-c", script, record], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not {"numpy", "numba", "pydantic", "msgspec", "faust", "aiokafka", "polars"}.intersection(modules)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((None,), "id should"),
        (("",), "id should"),
        (("\ud800",), "id should"),
        (("a", -1), "cost should"),
        (("a", 1, 1.5), "segment should"),
    ],
)
def test_a_bad_argument_is_named(arguments, cause):
    with pytest.raises(RevshareError, match=cause):
        quote(VECTORS["outcomes"]["record"], *arguments)


@pytest.mark.parametrize("record", [b"", "[]", "{}", None, {"policy": "naive"}])
def test_what_is_no_reserves_record_is_called_so(record):
    with pytest.raises(RevshareError, match="not a reserves record"):
        quote(record, "a")
