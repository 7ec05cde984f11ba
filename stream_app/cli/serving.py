"""Runs a worker as a process: its web socket, its signals and its exit."""

import asyncio
import gc
import logging
import os
import sys
import threading
from typing import NoReturn

from stream_app.cluster.deployment import Deployment
from stream_app.cluster.topics import Accepted, Topics, provision_for_worker
from stream_app.engine.rules import Rules
from stream_app.support.errors import RevshareError
from stream_app.support.processes import stop_signals
from stream_app.web.site import Site, add_routes, open_site
from stream_app.worker.warm_up import warm_up
from stream_app.worker.worker import Worker

log = logging.getLogger(__name__)

_SLOW_START_SECONDS = 4
_SWITCH_SECONDS = 0.0005  # how long the event loop waits for the GIL at each step of a commit; 5 ms by default


def serve(rules: Rules, deployment: Deployment, accepted: Accepted) -> NoReturn:
    site = open_site(deployment)
    topics = asyncio.run(provision_for_worker(deployment, accepted))
    notice = threading.Timer(_SLOW_START_SECONDS, log.info, ["Compiling the engine; later starts will skip this"])
    notice.daemon = True
    notice.start()
    warm_up()
    notice.cancel()
    # A batch makes many short-lived objects and no cycles, so frequent collections would find nothing.
    gc.freeze()
    gc.set_threshold(200_000)
    sys.setswitchinterval(_SWITCH_SECONDS)
    status = asyncio.new_event_loop().run_until_complete(_run(topics, rules, site, accepted))
    logging.shutdown()
    sys.stdout.flush()
    os._exit(status)  # Faust's consumer thread never ends while Kafka is away


async def _run(topics: Topics, rules: Rules, site: Site, accepted: Accepted) -> int:
    worker = Worker(topics, rules, site.socket, site.url, accepted)
    add_routes(worker, site)
    for stop_signal in stop_signals():
        asyncio.get_running_loop().add_signal_handler(stop_signal, worker.stop)
    log.info("Worker on Kafka at %s; dashboard at %s", topics.cluster.broker, site.url)
    try:
        await worker.run()
    except Exception as error:
        log.error("Stopped: %s", error, exc_info=not isinstance(error, RevshareError))
        return 1
    log.info("Stopped")
    return 0
