"""An HTTP client for the tests."""

import json
from typing import NamedTuple
from urllib.parse import quote

import aiohttp
from yarl import URL

from stream_app.wire.input.limits import MAX_TEXT_LENGTH

AWKWARD_NAMES = ["<script>", "a/b", "=1+1", "..", ".", "100%", "%2F", "é", "a?b#c", "{x}", "a b+c", "x/reserve", "a\nb"]
AWKWARD_NAMES.append("😀" * MAX_TEXT_LENGTH)  # the longest address that a name can need


class Reply(NamedTuple):
    status: int
    headers: dict
    text: str

    @property
    def json(self):
        return json.loads(self.text)


async def get(url, headers=None, method="GET"):
    """Sends the address exactly as it is written."""
    async with aiohttp.request(method, URL(url, encoded=True), headers=headers) as reply:
        return Reply(reply.status, reply.headers, await reply.text())


def path_of(seller):
    return "/sellers/" + quote(seller, safe="").replace(".", "%2E")
