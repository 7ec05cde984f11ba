"""A seller's published model as a Prebid floors file, schema version 2. Its model groups are the arms."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec

from stream_app.engine.rejections import quoted
from stream_app.market.floors_file import DELIMITER, OUTSTREAM, WILDCARD, Provider
from stream_app.market.money import MICROS
from stream_app.market.outcomes.floors import ARMS, HIGHER, HOLDOUT, LOWER, UNVARIED
from stream_app.market.quotes import PAUSED, Published, cost_of, reserve_of
from stream_app.support.errors import RevshareError

# What Prebid Server takes by default.
MOST_FIELDS, MOST_RULES, MOST_BYTES, HIGHEST_WEIGHT = 3, 100, 100_000, 100
_KNOWN_FIELDS = ("gptSlot", "adUnitCode", "size", "domain", "mediaType")
_SERVER_FIELDS = ("siteDomain", "pubDomain", "bundle", "channel", "country", "deviceType")
_NEVER_IN_CAPITALS = ("size", "domain", "mediaType")


class FloorsFile(NamedTuple):
    content: bytes
    warnings: list[str]


def floors_file(record: Published) -> FloorsFile:
    fields, warnings = tuple(record.get("segment_fields", ())), list[str]()
    if len(fields) > MOST_FIELDS:
        raise RevshareError(f"segment_fields has {len(fields)} fields, and a floors file can have {MOST_FIELDS}")
    if unknown := [field for field in fields if field not in (*_KNOWN_FIELDS, *_SERVER_FIELDS)]:
        warnings.append(f"Prebid refuses the field {unknown[0]}, unless the page has it in additionalSchemaFields")
    if server_only := [field for field in fields if field in _SERVER_FIELDS]:
        warnings.append(
            f"only Prebid Server knows the field {server_only[0]}, and Prebid.js discards the whole file for it"
        )
    costs, weights = record.get("segment_costs_micros", {}), _weights(record, warnings)
    segments = dict(list(_rules(record, fields, warnings).items())[: MOST_RULES - 1])
    provider = Provider(fields, is_lower_case=bool(fields) and all(each == each.lower() for each in segments))
    while len(content := _content(record, provider, weights, segments)) > MOST_BYTES:
        segments.popitem()
    if lacking := [segment for segment in costs if segment not in segments]:
        example = f"such as {quoted(lacking[0])}"
        warnings.append(f"{len(lacking)} of segment_costs have no rule and get the default floor, {example}")
    if record.get("unit") != "cpm":
        stated = 'the contract has unit = "each"' if record.get("unit") else "the contract states no unit"
        warnings.append(f'Prebid reads floors per thousand impressions, and {stated}; set unit = "cpm"')
    return FloorsFile(content, warnings)


def _weights(record: Published, warnings: list[str]) -> dict[int, int]:
    """By arm. The largest that fit, since Prebid Server's draw favours the lightest group by one part in their sum."""
    if record.get("paused") or not (outcomes := record.get("outcomes")):
        return {UNVARIED: HIGHEST_WEIGHT}
    if not (share := outcomes["holdout"]):
        return dict.fromkeys((LOWER, HIGHER), HIGHEST_WEIGHT)
    pairs = (
        (min(max(round(2 * varied * share / (1 - share)), 1), HIGHEST_WEIGHT), varied)
        for varied in range(HIGHEST_WEIGHT, 0, -1)
    )
    held, varied = min(pairs, key=lambda pair: round(abs(pair[0] / (pair[0] + 2 * pair[1]) - share), 9))
    if abs((drawn := held / (held + 2 * varied)) - share) > share / 20:
        warnings.append(f"holdout is {share}, and the nearest that Prebid's weights can draw is {drawn:.4f}")
    return {HOLDOUT: held, LOWER: varied, HIGHER: varied}


def _rules(record: Published, fields: tuple[str, ...], warnings: list[str]) -> dict[str, str]:
    """Each with the segment whose floor it has: the contract's first, then the learned ones, the busiest first."""
    costs = record.get("segment_costs_micros", {})
    levels = record["outcomes"]["segment_levels"] if record.get("outcomes") else {}
    patterns = [segment for segment in costs if WILDCARD in segment.split(DELIMITER)]
    ranked = [*(each for each in levels if each in costs), *costs, *(each for each in levels if each not in costs)]
    rules: dict[str, tuple[str, str]] = {}
    for segment in ranked:
        parts = segment.split(DELIMITER)
        # A rule of its own would take the segment away from the contract's cost.
        is_covered = segment not in costs and any(_covers(pattern, parts) for pattern in patterns)
        if len(parts) == len(fields) and set(parts) != {WILDCARD} and not is_covered:
            rules.setdefault(segment.lower(), (segment, segment))
            # Prebid Server in Go takes any video for outstream unless it has the deprecated `placement`.
            twin = DELIMITER.join(
                OUTSTREAM if pair == ("mediaType", "video") else pair[1] for pair in zip(fields, parts, strict=True)
            )
            if twin not in costs and (segment in costs or twin not in levels):
                rules.setdefault(twin.lower(), (twin, segment))
    warnings += _misspelled([segment for segment, _ in rules.values() if segment in costs], fields, levels)
    return dict(rules.values())


def _covers(pattern: str, parts: list[str]) -> bool:
    own = pattern.lower().split(DELIMITER)
    return len(own) == len(parts) and all(one in (WILDCARD, part.lower()) for one, part in zip(own, parts, strict=True))


def _misspelled(segments: list[str], fields: tuple[str, ...], seen: dict[str, int]) -> Iterator[str]:
    """Prebid matches a rule in any case, but a cost applies only to the segment as the contract spells it."""
    for segment in segments:
        parts = zip(fields, segment.split(DELIMITER), strict=True)
        own = DELIMITER.join(part.lower() if field in _NEVER_IN_CAPITALS else part for field, part in parts)
        own = next((each for each in seen if each != segment and each.lower() == own.lower()), own)
        if own != segment:
            yield f"segment_costs has {quoted(segment)}, which auctions spell {quoted(own)}, so its cost does not apply"


def _content(record: Published, provider: Provider, weights: dict[int, int], segments: dict[str, str]) -> bytes:
    fields = provider.fields or ("mediaType",)  # Prebid Server needs one, even if no rule looks at it
    unvaried = PAUSED if record.get("paused") else f"model-{record['model']}"

    def group(arm: int) -> dict[str, Any]:
        def floor(segment: str | None) -> float:
            return reserve_of(record, cost_of(record, None, segment), segment, arm) / MICROS

        values = {rule: floor(segment) for rule, segment in segments.items()}
        return {
            "modelVersion": unvaried if arm == UNVARIED else ARMS[arm],
            "modelWeight": weights[arm],
            "currency": record["currency"],
            "schema": {"fields": fields, "delimiter": DELIMITER},
            "values": values | {DELIMITER.join(WILDCARD for _ in fields): floor(None)},
            "default": floor(None),
        }

    head = {"floorsSchemaVersion": 2, "floorProvider": provider.name, "currency": record["currency"], "skipRate": 0}
    return msgspec.json.encode(head | {"modelGroups": list(map(group, weights))})
