"""Apache Kafka's jars, fetched once per user from Maven Central or the user's mirror."""

import os
import re
import shutil
import tempfile
from pathlib import Path

from rich.console import Console
from rich.progress import Progress

from stream_app.broker.maven_settings import MavenSettings, read_maven_settings
from stream_app.support.cache import cache_dir, filled_atomically
from stream_app.support.errors import RevshareError

KAFKA_VERSION = "4.1.2"
_LOGGER = "org.slf4j:slf4j-simple:1.7.36"


def kafka_classpath(artifact: str = "kafka_2.13") -> str:
    """By default, the broker's."""
    return maven_classpath("org.apache.kafka", artifact, KAFKA_VERSION)


def maven_classpath(group: str, artifact: str, version: str) -> str:
    """The artifact with all that it needs."""
    folder = cache_dir() / f"{artifact.partition('_')[0]}-{version}"
    if not folder.is_dir():
        try:
            with filled_atomically(folder) as staged:
                _download(f"{group}:{artifact}:{version}", read_maven_settings(Path.home()), staged)
        except (OSError, RuntimeError) as error:
            cause = re.sub(r"://[^/@\s]+@", "://", str(error))  # a mirror's address can hold a password
            raise RevshareError(f"cannot download {group}:{artifact} {version}: {cause}") from None
    return str(folder / "*")


def _download(artifact: str, settings: MavenSettings, folder: Path) -> None:
    from jgo.maven import MavenContext

    if settings.proxy_url:
        for variable in ("http_proxy", "https_proxy"):
            os.environ.setdefault(variable, settings.proxy_url)
        os.environ.setdefault("no_proxy", settings.proxy_exceptions)
    remotes = {"mirror": settings.mirror_url} if settings.mirror_url else None
    # jgo does not write atomically, so the user's repository is only read and downloads go to a scratch folder.
    with tempfile.TemporaryDirectory() as scratch, Progress(console=Console(stderr=True), transient=True) as progress:
        bar = progress.add_task(f"Fetching {artifact} (once)", total=None)
        context = MavenContext(
            repo_cache=Path(scratch),
            local_repos=[settings.local_repository],
            remote_repos={} if settings.offline else remotes,
            timeout=60,
        )
        wanted, needed = context.resolver.resolve([context.create_dependency(name) for name in (artifact, _LOGGER)])
        runtime = [*wanted, *(dependency for dependency in needed if dependency.scope in ("compile", "runtime"))]
        for dependency in progress.track(runtime, task_id=bar):
            shutil.copy(dependency.artifact.resolve(), folder)
