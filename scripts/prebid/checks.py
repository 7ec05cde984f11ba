"""What has to hold between a floors file, what Prebid.js made of it, and the settlements. The tests check it too."""

from collections.abc import Iterator, Mapping
from typing import Any

from stream_app.market.money import MICROS

Json = Mapping[str, Any]
SEGMENTS = {"Top": "Top|banner", "Side": "Side|banner", "player": "player|video"}


def differences(page: Json, contract: Json, settlements: list[dict[str, Any]]) -> Iterator[str]:
    """`page` has the `floors` that it fetched, the `events` that it sent and each slot's `winners`."""
    by_id = {each["id"]: each for each in settlements if each["type"] == "auction"}
    groups = {group["modelVersion"]: group for group in page["floors"]["modelGroups"]}
    for event in (event for event in page["events"] if "eventType" not in event):
        arm = event["bidderRequests"][0]["bids"][0]["floorData"]["modelVersion"]
        for code, segment in SEGMENTS.items():
            winner, price, is_shown = page["winners"][event["auctionId"]].get(code, (None, 0, False))
            found = by_id.get(id := f"{event['auctionId']}:{code}", {})
            cost = contract["segment_costs"].get(segment, contract["default_cost"])
            expected = {"arm": arm, "segment": segment, "sold": is_shown, "cost_micros": round(cost * MICROS)}
            names = ("won_by", "won_price_micros") if winner and not is_shown else ("winner", "price_micros")
            expected |= zip(names, (winner, round(price * MICROS)), strict=True)
            floor = round(groups[arm]["values"].get(segment, groups[arm]["default"]) * MICROS)
            # What a bidder is told is rounded to four decimals, and with no fresh bid that is all that the page knows.
            if abs(found.get("reserve_micros", -MICROS) - floor) > 100:
                yield f"{id}: the floor was {floor}, and reserve_micros is {found.get('reserve_micros')}"
            for name in (name for name in expected if found.get(name) != expected[name]):
                yield f"{id}: {name} is {found.get(name)!r}, and should be {expected[name]!r}"
