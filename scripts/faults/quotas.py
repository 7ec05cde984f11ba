"""Sets a producer quota on a local broker, with Kafka's own tool."""

import subprocess

from stream_app.broker.jars import kafka_classpath
from stream_app.broker.java import find_java


def set_producer_quota(broker: str, bytes_a_second: int | None) -> None:
    """For each client id. None lifts it."""
    change = ["--delete-config", "producer_byte_rate"]
    if bytes_a_second:
        change = ["--add-config", f"producer_byte_rate={bytes_a_second}"]
    tool = [str(find_java()), "-XX:TieredStopAtLevel=1", "-cp", kafka_classpath(), "kafka.admin.ConfigCommand"]
    every_client = ["--alter", "--entity-type", "clients", "--entity-default"]
    subprocess.run([*tool, "--bootstrap-server", broker, *every_client, *change], check=True, capture_output=True)
