"""A real schema registry: Apicurio, from Maven Central, in memory."""

import contextlib
import subprocess
import tarfile
import tempfile
import time
import urllib.request
from pathlib import Path

from jgo.maven import MavenContext

from stream_app.broker.java import find_java
from stream_app.broker.maven_settings import read_maven_settings
from stream_app.support.cache import cache_dir, filled_atomically
from stream_app.support.processes import LOOPBACK, free_ports

VERSION = "2.3.1.Final"


def installed():
    if not (folder := cache_dir() / f"apicurio-{VERSION}").is_dir():
        settings = read_maven_settings(Path.home())
        remotes = {"mirror": settings.mirror_url} if settings.mirror_url else None
        with filled_atomically(folder) as staged, tempfile.TemporaryDirectory() as scratch:
            maven = MavenContext(repo_cache=Path(scratch), local_repos=[], remote_repos=remotes, timeout=120)
            component = maven.project("io.apicurio", "apicurio-registry-app").at_version(VERSION)
            with tarfile.open(component.artifact(classifier="all", packaging="tar.gz").resolve()) as archive:
                archive.extractall(staged, filter="data")
    return folder / f"apicurio-registry-app-{VERSION}-runner.jar"


@contextlib.contextmanager
def apicurio(folder):
    """The address of its API that is like Confluent's."""
    (port,) = free_ports(1)
    flags = ["-Xmx512m", "-XX:TieredStopAtLevel=1", f"-Dquarkus.http.host={LOOPBACK}", f"-Dquarkus.http.port={port}"]
    url, log = f"http://{LOOPBACK}:{port}/apis/ccompat/v6", folder / "registry.log"
    with (
        log.open("wb") as out,
        subprocess.Popen([find_java(), *flags, "-jar", installed()], stdout=out, stderr=out, cwd=folder) as process,
    ):
        try:
            deadline = time.monotonic() + 120
            while not _answers(f"{url}/subjects"):
                assert process.poll() is None, log.read_text()
                assert time.monotonic() < deadline, log.read_text()
                time.sleep(0.1)
            yield url
        finally:
            process.kill()


def _answers(url):
    with contextlib.suppress(OSError), urllib.request.urlopen(url, timeout=10):
        return True
    return False
