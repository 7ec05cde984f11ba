"""Serves the manual's page with the real Prebid.js, settles what it sends, and gives the next page the new floors."""

import asyncio
import gzip
import json
import random
import re
import shutil
import subprocess
import tarfile
import tempfile
import tomllib
from collections import Counter
from pathlib import Path
from typing import Any

import typer
from aiohttp import web
from selenium import webdriver

from scripts.prebid.checks import differences
from stream_app import Engine, settle
from stream_app.engine.learning.models import as_published, first_model
from stream_app.engine.rules import Rules
from stream_app.support.processes import free_ports
from stream_app.wire.output.floors import floors_file

VERSION, SELLER, AUCTIONS_A_PAGE = "11.36.0", "news.example", 25
MANUAL = (Path(__file__).parents[2] / "docs/prebid.md").read_text(encoding="utf-8")


def from_manual(language: str) -> str:
    return str(re.findall(f"```{language}\n(.*?)```", MANUAL, re.DOTALL)[0])


def prebid_with_floors() -> str:
    """From the package's own built chunks."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["npm", "pack", "--silent", f"prebid.js@{VERSION}"], cwd=folder, check=True, capture_output=True)
        with tarfile.open(next(Path(folder).glob("*.tgz"))) as package:

            def chunk(name: str) -> str:
                content = package.extractfile(f"package/dist/chunks/{name}")
                assert content
                return content.read().decode()

            needs, modules = json.loads(chunk("dependencies.json")), ("prebid-core.js", "priceFloors.js")
            names = dict.fromkeys(name for module in modules for name in (module, *needs[module]))
            return "\n".join([*map(chunk, names), "pbjs.processQueue();"])


class Site:
    """The page, its floors file, the bidders' endpoint, and the one that takes the events."""

    def __init__(self) -> None:
        self.floors, self.events = b"", list[dict[str, Any]]()
        self._chance = random.Random(1)
        own = Path(__file__).with_name("page.js").read_text(encoding="utf-8")
        self._script = "\n".join([prebid_with_floors(), from_manual("js"), own])

    async def answer(self, request: web.Request) -> web.Response:
        if request.path == "/bid":
            return web.json_response([bid for asked in await request.json() if (bid := self._bid(asked))])
        if request.path == "/auctions":
            self.events.append(await request.json())
            return web.Response()
        if request.path.startswith("/floors/"):
            return web.Response(body=self.floors, content_type="application/json")
        if request.path == "/page.js":
            return web.Response(text=self._script, content_type="text/javascript")
        return web.Response(text='<!doctype html><script src="/page.js"></script>', content_type="text/html")

    def _bid(self, asked: dict[str, Any]) -> dict[str, Any] | None:
        """One bidder sends nothing below the floor. The other takes no notice of it, and often stays away."""
        is_video, (width, height) = asked["mediaType"] == "video", asked["size"]
        cpm = round((5 if is_video else 1) * self._chance.lognormvariate(0, 0.5), 2)
        if cpm < asked["floor"] if asked["bidder"] == "mindful" else self._chance.random() < 0.5:
            return None
        creative = {"vastUrl": "/vast"} if is_video else {"ad": "<p>An ad</p>"}
        terms = {"cpm": cpm, "currency": "USD", "netRevenue": True, "ttl": 300, "creativeId": "1"}
        return {**creative, **terms, "width": width, "height": height} | {
            key: asked[key] for key in ("requestId", "mediaType")
        }


def open_browser() -> webdriver.Chrome:
    options = webdriver.ChromeOptions()
    options.binary_location = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))))
    for flag in ("headless", "no-sandbox", "disable-background-networking", "disable-dev-shm-usage", "no-proxy-server"):
        options.add_argument(f"--{flag}")
    browser = webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))
    browser.set_script_timeout(120)
    return browser


async def round_trip(pages: int, keep: Path | None) -> int:
    config: dict[str, Any] = tomllib.loads(from_manual("toml")) | {"retrain_every": "1s"}
    contract = config["sellers"][SELLER] | {"bill_on": "impression"}
    engine, site, counts = Engine(config), Site(), Counter[str]()
    model = as_published(first_model(SELLER, Rules(**config).contract_of(SELLER)))
    (app := web.Application()).router.add_route("*", "/{path:.*}", site.answer)
    await (runner := web.AppRunner(app)).setup()
    await web.TCPSite(runner, "127.0.0.1", port := free_ports(1)[0]).start()
    with open_browser() as browser:
        for number in range(pages):
            site.floors, site.events = floors_file(model).content, []
            await asyncio.to_thread(browser.get, f"http://127.0.0.1:{port}/")
            await asyncio.sleep(0.5)  # for the floors to arrive
            script = f"return await runAuctions({AUCTIONS_A_PAGE}, {json.dumps(number % 2 == 1)})"
            winners = await asyncio.to_thread(browser.execute_script, script)
            shown = sum(is_shown for slots in winners.values() for *_, is_shown in slots.values())
            async with asyncio.timeout(30):
                while len(site.events) < AUCTIONS_A_PAGE + shown:
                    await asyncio.sleep(0.05)
            page = {"floors": json.loads(site.floors), "events": site.events, "winners": winners}
            results = settle(site.events, {"contract": contract})
            # The learner bills on wins, so that it need not wait an hour for each impression.
            learned = engine.settle(each for each in site.events if "eventType" not in each).reserves
            slots = [each for each in results.settlements if each["type"] == "auction"]
            faults = [
                *differences(page, contract, results.settlements),
                *results.rejected,
                *results.warnings,
            ]
            for fault in faults:
                print(fault)
            counts.update({"differences": len(faults), "slots": len(slots)})
            counts.update("sold" if each["sold"] else "unshown" if each.get("unshown") else "unsold" for each in slots)
            counts.update(each["eventType"] for each in site.events if "eventType" in each)
            counts.update(each["arm"] for each in slots if each.get("arm"))
            model = learned[-1] if learned else model
    await runner.cleanup()
    print(f"Prebid.js {VERSION}:", ", ".join(f"{count:,} {name}" for name, count in sorted(counts.items())))
    print(
        f"The last file, of model {model['model']}, has rules for",
        ", ".join(page["floors"]["modelGroups"][0]["values"]),
    )
    if keep:
        keep.write_bytes(gzip.compress(json.dumps(page).encode(), mtime=0))
    return counts["differences"]


def main(pages: int = 8, keep: Path | None = None) -> None:
    """`keep` gets the last page's floors, events and winners."""
    raise typer.Exit(int(asyncio.run(round_trip(pages, keep)) > 0))


if __name__ == "__main__":
    typer.run(main)
