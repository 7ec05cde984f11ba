"""The page in a real browser. scripts/install-browser provides one."""

import asyncio
import shutil

import pytest
from selenium import webdriver

from tests.worker.harness import MONDAY, auction, until

NAMES = ["<script>", "<img src=x>", "a/b", "=1+1", "..", "100%", "é", "a?b#c"]
VISIBLE_TEXTS = """
    const elements = [...document.querySelectorAll(arguments[0])];
    return elements.filter((each) => each.checkVisibility()).map((each) => each.textContent);
"""
LINES = "return Chart.getChart(document.querySelector(arguments[0])).data.datasets.map((line) => line.data)"


@pytest.fixture
def browser():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    driver = shutil.which("chromedriver")
    if not (program and driver):
        pytest.fail("Chromium or chromedriver is missing; run scripts/install-browser")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in ("headless", "no-sandbox", "disable-background-networking", "disable-dev-shm-usage", "no-proxy-server"):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "WARNING"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chromium:
        yield chromium


async def test_the_page_goes_from_empty_to_live_to_disconnected_and_names_stay_text(exchange, browser):
    async def run(script, selector):
        return await asyncio.to_thread(browser.execute_script, script, selector)  # the worker shares this loop

    async def shows(selector, *texts):
        async def matches():
            return sorted(await run(VISIBLE_TEXTS, selector)) == sorted(texts)

        await until(matches)

    (exchange.folder / "token").write_text("the-token")
    exchange.configure(web_token_file=exchange.folder / "token")
    async with exchange.worker() as worker:
        await asyncio.to_thread(browser.get, worker.url.replace("://", "://anyone:the-token@"))
        await shows("#state, #empty h2", "Live", "No auctions yet")

        await exchange.send([*(auction("1", name) for name in NAMES), b"<b>not JSON</b>"])
        await shows("#sellers h3", *NAMES)
        await shows("#auctions, #empty h2", "8")
        await shows("#rejections td:nth-child(3)", "<b>not JSON</b>")
        assert await run("return document.querySelectorAll(arguments[0]).length", "main :is(script, img, b)") == 0
        reserves, _ = await run(LINES, "#sellers canvas")
        assert [point["y"] for point in reserves] == pytest.approx([point["x"] / 0.8 for point in reserves])

        await exchange.send([auction("2", name, ts=MONDAY + 3_600_000) for name in NAMES])
        await shows("#auctions", "16")
        assert [len(line) for line in await run(LINES, "#lift-chart")] == [2] * 6
        assert await asyncio.to_thread(browser.get_log, "browser") == []  # no error, and nothing that the CSP blocked
        policy = await run("return (await fetch(location.origin)).headers.get(arguments[0])", "Content-Security-Policy")
        assert policy.startswith("default-src 'none'; script-src 'self';")

    await shows("#state", "Disconnected")
    assert "does not answer" in (await run(VISIBLE_TEXTS, "#notice"))[0]
