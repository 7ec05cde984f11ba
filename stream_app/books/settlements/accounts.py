"""The sellers' accounts as the workers have stored them, read without a worker."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import islice

from aiokafka.errors import KafkaError
from msgspec.structs import replace

from stream_app.cluster.deployment import Deployment
from stream_app.cluster.topics import Topic
from stream_app.engine.rules import Rules
from stream_app.engine.state.chunks import ChunkBatch
from stream_app.engine.views import BookView, SellerAccount
from stream_app.kafka.reading import MissingTopic, read_to_end
from stream_app.support.errors import RevshareError, UnusableState
from stream_app.wire.changelog.formats import FORMATS, STATE_FORMAT
from stream_app.wire.changelog.records import CHECKPOINT_KEY, stored_chunk_batches

_BULKY = tuple(FORMATS[STATE_FORMAT][part].letter for part in ("ids", "panes", "reversed", "marked_ids", "queue"))
_AT_ONCE = 2000


class NoAccounts(RevshareError):
    """They are not there, or this client may not read them."""


async def stored_state(deployment: Deployment) -> list[list[ChunkBatch]]:
    """By partition, all that a view of its book needs."""
    latest, unfinished = defaultdict[int, dict[bytes, bytes]](dict), defaultdict[int, dict[bytes, bytes]](dict)
    name = deployment.topic(Topic.ACCOUNTS_CHANGELOG)
    try:
        async for records in read_to_end(deployment, Topic.ACCOUNTS_CHANGELOG):
            whole, changes = latest[records[0].partition], unfinished[records[0].partition]
            for record in records:
                if not record.key.startswith(_BULKY):
                    changes[record.key] = record.value
                # It ends each transaction. Beside a live worker, the reading may stop inside one.
                if record.key == CHECKPOINT_KEY:
                    whole |= changes
                    changes.clear()
        return [stored_chunk_batches({key: value for key, value in own.items() if value})[0] for own in latest.values()]
    except MissingTopic:
        raise NoAccounts(f"there is no topic {name}, or this client may not see it") from None
    except KafkaError as error:
        raise NoAccounts(f"Kafka refused {name} ({type(error).__name__})") from None
    except UnusableState as error:
        raise NoAccounts(str(error)) from None


async def stored_accounts(deployment: Deployment, rules: Rules) -> dict[str, SellerAccount]:
    if not (state := await stored_state(deployment)):
        raise NoAccounts(f"{deployment.topic(Topic.ACCOUNTS_CHANGELOG)} is empty")
    return {account.seller: account for chunk_batches in state for account in _accounts_in(chunk_batches, rules)}


def _accounts_in(chunk_batches: list[ChunkBatch], rules: Rules) -> Iterator[SellerAccount]:
    """Without their lifts, which would take most of the memory."""
    view = BookView.of_stored(rules, chunk_batches)
    names = iter(view.names_after(""))
    while some := list(islice(names, _AT_ONCE)):
        yield from (replace(each, all_time_policies={}, measured=None) for each in view.accounts(some))
