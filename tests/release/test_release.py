"""Holds today's code to what commit 09c1b92 wrote for the paper's five policies. The sample is never rewritten."""

import gzip
import json
import tomllib
from pathlib import Path

import msgspec

from stream_app.cluster.restore import rebuilt_book
from stream_app.engine.metrics.exchange import Exchange
from stream_app.engine.rules import Rules
from stream_app.engine.views import BookView
from tests.markets import CLOSE, Run, command

SAMPLE = json.loads(gzip.decompress((Path(__file__).parent / "09c1b92.json.gz").read_bytes()))
RULES = Rules(**tomllib.loads(SAMPLE["config"]))


def without_added_fields(line, released):
    """As text, so that the order of the fields and the spelling of the numbers count."""
    known = json.loads(released)
    return msgspec.json.encode({name: value for name, value in json.loads(line).items() if name in known}).decode()


def require_released_settlements(lines, released):
    assert [without_added_fields(*pair) for pair in zip(lines, released, strict=True)] == released


def restored():
    return rebuilt_book(RULES, {bytes.fromhex(key): bytes.fromhex(value) for key, value in SAMPLE["changelog"].items()})


def test_simulate_gives_the_released_settlements(capsys, tmp_path):
    (tmp_path / "log.jsonl").write_text("\n".join(SAMPLE["log"]))
    (tmp_path / "rules.toml").write_text(SAMPLE["config"])
    command(capsys, "simulate", tmp_path / "log.jsonl", "--out", tmp_path, "--config", tmp_path / "rules.toml")
    require_released_settlements((tmp_path / "settlements.jsonl").read_text().splitlines(), SAMPLE["settlements"])


def test_stored_state_gives_the_released_accounts_and_models():
    view = BookView(restored()[0])
    for expected in SAMPLE["accounts"]:
        account = msgspec.to_builtins(view.account(expected["seller"]))
        assert expected.items() <= account.items()
    for expected in SAMPLE["models"]:
        model = msgspec.to_builtins(view.model(expected["seller"]))
        assert expected.items() <= model.items()


def test_stored_state_settles_on_as_the_release_did():
    result = Run(restored()[0], Exchange(RULES))
    result.feed([*map(json.loads, SAMPLE["log"][SAMPLE["stored_after"] :]), CLOSE])
    require_released_settlements(
        result.values, SAMPLE["settlements"][sum(each["seq"] for each in SAMPLE["accounts"]) :]
    )
