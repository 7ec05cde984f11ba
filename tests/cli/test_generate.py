import inspect
from dataclasses import asdict

import pytest

from stream_app.cli.commands.demo import generate
from stream_app.cli.main import main
from stream_app.logs.synthetic.lines import Market, market_lines


def run(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(["generate", *map(str, arguments)])
    return stop.value.code


def test_every_setting_is_a_flag_with_the_same_default():
    defaults = {name: flag.default for name, flag in inspect.signature(generate).parameters.items() if name != "out"}
    assert defaults == asdict(Market())


def test_the_file_holds_the_market_that_the_flags_describe(tmp_path):
    market = Market(300, 3, 0.5, 7, 2, 1.2, -0.2, 0.1, 0.8, 0.3, 0.5, 0.4, 0.6, 15, 2, 0.1, 3, "meet")
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in asdict(market).items()]
    assert run("--out", tmp_path / "market.jsonl", *flags) == 0
    assert (tmp_path / "market.jsonl").read_bytes() == b"".join(market_lines(market))


def test_a_dash_writes_only_auctions_to_standard_output(capfdbinary):
    assert run("--out", "-", "--auctions", 5) == 0
    assert capfdbinary.readouterr().out == b"".join(market_lines(Market(auctions=5)))


def test_a_bad_setting_is_wrong_usage_and_writes_nothing(tmp_path, capsys):
    assert run("--out", tmp_path / "market.jsonl", "--cost-level", -1) == 2
    assert capsys.readouterr().err == "revshare: cost-level should be from 0 to 1,000, not -1.0\n"
    assert not list(tmp_path.iterdir())


def test_a_wrappers_market_refuses_a_setting_that_it_would_ignore(tmp_path, capsys):
    assert run("--out", tmp_path / "market.jsonl", "--buyers", "wrapper", "--thickness", 2) == 2
    assert capsys.readouterr().err == "revshare: thickness does not apply to --buyers wrapper\n"
    assert not list(tmp_path.iterdir())
