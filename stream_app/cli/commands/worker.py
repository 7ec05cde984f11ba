"""revshare worker"""

from typing import Annotated

from typer import Option

from stream_app.cli.options import Broker, ConfigFile, TopicPrefix


def worker(
    broker: Broker = None,
    config: ConfigFile = None,
    topic_prefix: TopicPrefix = None,
    partitions: Annotated[int | None, Option(metavar="N", help="For a new input topic. Default: 4.")] = None,
    web_port: Annotated[int | None, Option(metavar="N", help="Default: 6066, or any free port if it is taken.")] = None,
    web_host: Annotated[str | None, Option(metavar="HOST", help="Default: 127.0.0.1. Others need a token.")] = None,
    log_format: Annotated[str | None, Option(metavar="text|json", help="Default: text.")] = None,
    verbose: Annotated[bool, Option("--verbose", help="Also log what Faust and the Kafka clients say.")] = False,
    accept_lost_input: Annotated[
        bool,
        Option("--accept-lost-input", help="Go on although unsettled input is gone, by retention or with its topic."),
    ] = False,
    accept_lost_settlements: Annotated[
        bool, Option("--accept-lost-settlements", help="Go on although the settlements topic was deleted.")
    ] = False,
) -> None:
    """Settle auctions from Kafka. Creates missing topics. Start more workers to share the partitions."""
    from stream_app.cli.config import load_config
    from stream_app.cli.logging_setup import log_to_stderr
    from stream_app.cli.serving import serve
    from stream_app.cluster.topics import Accepted

    rules, deployment = load_config(
        config,
        broker=broker,
        topic_prefix=topic_prefix,
        partitions=partitions,
        web_port=web_port,
        web_host=web_host,
        log_format=log_format,
    )
    log_to_stderr(deployment.log_format, verbose)
    serve(rules, deployment, Accepted(accept_lost_input, accept_lost_settlements))
