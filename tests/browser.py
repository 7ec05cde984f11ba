"""A real browser, which scripts/install-browser provides, and the checks that hold for every page."""

import asyncio
import shutil
import time

import pytest
from selenium import webdriver
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.select import Select

from stream_app.market.policies import POLICIES

PHONE = 360
_PATIENCE_SECONDS = 45
_VISIBLE = "const visible = (css) => [...document.querySelectorAll(css)].filter((each) => each.checkVisibility());"
# As the browser draws them.
_COLOURS = {
    "naive": "rgb(137, 147, 163)",
    "single": "rgb(230, 159, 0)",
    "refund": "rgb(20, 128, 196)",
    "prefix": "rgb(204, 121, 167)",
    "hybrid": "rgb(213, 94, 0)",
    "adaptive": "rgb(0, 158, 115)",
}


def chromium():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    driver = shutil.which("chromedriver")
    if not (program and driver):
        pytest.fail("Chromium or chromedriver is missing; run scripts/install-browser")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in ("headless", "no-sandbox", "disable-background-networking", "disable-dev-shm-usage", "no-proxy-server"):
        options.add_argument(f"--{flag}")
    options.add_argument("--disable-features=BackForwardCache")  # Back then loads the page anew, the harder case
    options.set_capability("goog:loggingPrefs", {"browser": "WARNING"})
    return webdriver.Chrome(options, webdriver.ChromeService(driver))


class Page:
    """The browser is driven from a thread, since a worker may share the test's event loop."""

    def __init__(self, driver):
        self.driver = driver

    def resize(self, width, height=740):
        metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)

    async def open(self, address):
        await asyncio.to_thread(self.driver.get, address)

    async def reload(self):
        await asyncio.to_thread(self.driver.refresh)

    async def back(self):
        await asyncio.to_thread(self.driver.back)

    async def run(self, script, *arguments):
        return await asyncio.to_thread(self.driver.execute_script, _VISIBLE + script, *arguments)

    async def type(self, selector, *keys):
        await asyncio.to_thread(lambda: self.driver.find_element("css selector", selector).send_keys(*keys))

    async def choose(self, selector, label):
        await asyncio.to_thread(
            lambda: Select(self.driver.find_element("css selector", selector)).select_by_visible_text(label)
        )

    async def errors(self):
        """Also what the content security policy blocked."""
        return await asyncio.to_thread(self.driver.get_log, "browser")

    async def texts(self, selector):
        return await self.run("return visible(arguments[0]).map((each) => each.textContent)", selector)

    async def text(self, selector):
        return " ".join(await self.texts(selector))

    async def table(self, selector):
        """The cells by their row's name."""
        script = "return visible(arguments[0]).map((row) => [...row.cells].map((cell) => cell.innerText))"
        return {name: cells for name, *cells in await self.run(script, f"{selector} tbody tr")}

    async def tiles(self):
        """Each one's figure and note, by its name."""
        script = "return visible('.tiles > div').map((tile) => [...tile.children].map((each) => each.textContent))"
        return {name: rest for name, *rest in await self.run(script)}

    async def lines(self, figure):
        """The heights of a chart's lines, by label."""
        script = """const chart = Chart.getChart(document.querySelector(arguments[0] + ' canvas'));
            return (chart?.data.datasets ?? []).map((line) => [line.label, line.data.map((point) => point.y)])"""
        return dict(await self.run(script, figure))

    async def until(self, read, holds=bool):
        """Returns what was read, once it is as wanted."""
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not holds(found := await read()):
            assert time.monotonic() < deadline, f"the page still has {found!r}"
            await asyncio.sleep(0.05)
        return found

    async def shows(self, selector, *texts):
        await self.until(lambda: self.texts(selector), lambda found: found == list(texts))

    async def says(self, selector, words):
        return await self.until(lambda: self.text(selector), lambda found: words in found)

    async def is_on_top(self, selector):
        """Whether it is in sight, with nothing over it."""
        script = """const [own] = visible(arguments[0]), box = own.getBoundingClientRect();
            return own.contains(document.elementFromPoint(box.x + box.width / 2, box.y + box.height / 2))"""
        return await self.run(script, selector)

    async def assert_fits_a_phone(self):
        await asyncio.to_thread(self.resize, PHONE)
        await self.until(lambda: self.run("return document.documentElement.scrollWidth <= innerWidth"))
        spilling = "return visible('.tiles > div, .tiles dd').filter((each) => each.scrollWidth > each.clientWidth)"
        assert await self.run(spilling) == []
        names_in_sight = await self.run("""
            return visible('.scroll').filter((box) => box.scrollWidth > box.clientWidth).map((box) => {
                box.scrollLeft = box.scrollWidth;
                const [name, edges] = [box.querySelector('tbody th'), box].map((each) => each.getBoundingClientRect());
                return box.tabIndex === 0 && Math.abs(name.left - edges.left) < 1 && name.width < 0.6 * edges.width;
            })""")
        assert set(names_in_sight) == {True}

    async def assert_charts_have_titles_and_open_to_the_keyboard(self):
        figures = await self.run("return visible('figure').map((each) => '#' + each.id)")
        assert figures
        for figure in figures:
            titled = """const { x, y } = Chart.getChart(visible(arguments[0])[0]).options.scales;
                return [x, y].every(({ title }) => title.display && title.text)"""
            assert await self.run(titled, f"{figure} canvas")
            headings = f"{figure} thead th:not(:first-child)"
            await self.type(f"{figure} summary", Keys.ENTER)
            lines, table = await self.lines(figure), await self.table(figure)
            assert await self.texts(headings) == (labels := list(filter(None, lines)))
            assert len(table) == len(lines[labels[0]])
            await self.type(f"{figure} .legend button", Keys.ENTER)
            assert labels[0] not in await self.lines(figure)

    async def assert_policies_have_their_colours(self):
        used = await self.run("""
            const drawn = (colour) => Object.assign(document.createElement('i').style, { color: colour }).color;
            const before = (each) => getComputedStyle(each, '::before');
            const lines = Object.values(Chart.instances).flatMap((chart) => chart.data.datasets);
            return [
                ...lines.map((line) => [line.label, drawn(line.borderColor)]),
                ...visible('.legend button').map((each) => [each.textContent, before(each).borderTopColor]),
                ...visible('.policy').map((each) => [each.textContent, before(each).color]),
            ]""")
        assert {(name, colour) for name, colour in used if name in POLICIES} == _COLOURS.items()
