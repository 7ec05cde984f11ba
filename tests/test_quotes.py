import json
import math
import subprocess
import sys
import zlib
from collections import Counter
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_app import RevshareError, offer, quote
from stream_app.support.texts import Texts, crc32_of
from tests.engine.test_manual import blocks

VECTORS = json.loads((Path(__file__).parents[1] / "docs" / "quote-vectors.json").read_bytes())


def quoted(micros):
    return None if micros is None else Decimal(micros) / 10**6


@pytest.mark.parametrize("name", VECTORS)
def test_the_published_vectors_are_what_the_function_and_the_manuals_port_give(name):
    record, namespace = VECTORS[name]["record"], {}
    exec(blocks("quotes", "python")[0], namespace)
    for id, cost, segment, reserve, arm in VECTORS[name]["quotes"]:
        expected = {"reserve_micros": reserve, "arm": arm, "model": record["model"]}
        assert quote(record, id, quoted(cost), segment) == expected
        assert namespace["quote"](record, id, cost, segment) == (reserve, arm)
    for id, price, cost, segment, amount, arm in VECTORS[name]["offers"]:
        expected = {"offer_micros": amount, "arm": arm, "model": record["model"]}
        assert offer(record, id, quoted(price), quoted(cost), segment) == expected
        assert namespace["offer"](record, id, price, cost, segment) == (amount, arm)


@given(st.sampled_from(list(VECTORS)), st.text(min_size=1), st.integers(0, 10**14), st.integers(0, 10**7))
def test_an_offer_keeps_to_the_contracts_takes_and_has_its_quotes_arm(name, id, price, cost):
    record = VECTORS[name]["record"]
    found, takes = offer(record, id, quoted(price), quoted(cost), "segment-1"), record.get("offers")
    is_learned = takes and found["arm"] in ("lower", "higher")
    low, high = (takes["min_take"], takes["max_take"]) if is_learned else (record["alpha"], record["alpha"])
    least, most = (max(cost, math.ceil(price * (1 - Decimal(str(take))))) for take in (high, low))
    assert least <= found["offer_micros"] <= most
    assert found["arm"] == quote(record, id)["arm"]


@pytest.mark.parametrize("name", ["adaptive", "refund", "hybrid", "prefix"])
def test_where_offers_spend_the_bank_the_reserve_is_singles(name):
    record = VECTORS[name]["record"]
    for cost in np.linspace(0, 5, 40).round(6).tolist():
        assert quote(record | {"as_single": True}, "a", cost) == quote(record | {"policy": "single"}, "a", cost)


@pytest.mark.parametrize("name", VECTORS)
def test_a_paused_seller_has_the_fixed_deal(name):
    record = VECTORS[name]["record"] | {"paused": True, "alpha": 0.2}
    assert list(quote(record, "a", 0.8).values())[:2] == [1_000_000, "paused"]
    assert list(offer(record, "a", 2, 0.8).values())[:2] == [1_600_000, "paused"]


def test_an_auctions_take_varies_apart_from_its_floor():
    record = VECTORS["offers and outcomes"]["record"]
    offers = (offer(record, id, 2, 0) for id in range(4000))
    counts = Counter((each["arm"], each["offer_micros"]) for each in offers if each["arm"] != "holdout")
    assert list(counts.values()) == pytest.approx([800] * 4, abs=100)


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
