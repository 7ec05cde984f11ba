import asyncio
import os
import subprocess
import sys

from stream_app.worker.warm_up import warm_up
from tests.worker.harness import auction


async def test_a_worker_that_can_write_no_file_loads_the_compiled_engine_and_settles(exchange, monkeypatch):
    await asyncio.to_thread(warm_up)
    monkeypatch.setenv("NUMBA_DEBUG_CACHE", "1")
    await exchange.send([auction(1)])
    with exchange.worker_process(module="tests.worker.read_only") as worker:
        await asyncio.to_thread(worker.wait_until_ready)
        assert len(await exchange.settlements()) == 1
    assert "[cache] data loaded" in worker.log.read_text()


def test_a_kernel_runs_where_no_cache_can_be_made(tmp_path):
    (tmp_path / "file").touch()
    program = "from stream_app.support.texts import Texts; print(len(set(Texts.of('aba').hashes())))"
    variables = os.environ | {"REVSHARE_CACHE": str(tmp_path / "file" / "cache")}
    assert subprocess.check_output([sys.executable, "-c", program], env=variables) == b"2\n"
