import re
import subprocess
import sys

import pytest

from stream_app.cli.main import build_app, main

WITHOUT_POSIX = """
import signal, sys
del signal.SIGHUP, signal.SIGKILL, signal.SIGPIPE
from stream_app.cli.main import main
main(sys.argv[1:])
"""


@pytest.mark.parametrize("command", [[], *([each.name] for each in build_app().registered_commands)], ids=str)
def test_help_shows_no_python_types_and_no_doubled_brackets(command, capsys):
    with pytest.raises(SystemExit):
        main([*command, "--help"])
    text = capsys.readouterr().out
    assert "Usage: revshare" in text
    assert not re.findall(r"<[a-zA-Z\[\] |]+>|\{\w|\[\[", text)


def test_commands_that_need_no_broker_run_without_the_signals_that_windows_lacks(tmp_path):
    for words in ("generate --auctions 100 --out log.jsonl", "simulate log.jsonl --out out", "audit out"):
        run = subprocess.run([sys.executable, "-c", WITHOUT_POSIX, *words.split()], cwd=tmp_path, capture_output=True)
        assert run.returncode == 0, run.stderr
