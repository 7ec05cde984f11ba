import re
from dataclasses import replace
from pathlib import Path

import pytest
from selenium.webdriver import ActionChains
from selenium.webdriver.common.keys import Keys

from stream_app.backtest.options import Options
from stream_app.backtest.report import render_report
from stream_app.backtest.run import backtest
from stream_app.engine.rules import Rules
from stream_app.logs.synthetic.lines import Market, market_auctions, write_market
from stream_app.support.texts import Texts
from tests.browser import PHONE
from tests.markets import command

HOSTILE = "</script><script>document.title='run'</script>"
PLOTS = ["sweep", "sweep-lift", "reserves", "banks", "dual", "steering"]
MENUS = "return visible('select').map((menu) => menu.selectedOptions[0].textContent)"


@pytest.fixture(scope="module")
def found():
    auctions = market_auctions(Market(auctions=24_000, sellers=24, skew=0.3, seed=1))
    sellers = Texts.of(HOSTILE if seller == "seller-24" else seller for seller in auctions.sellers)
    return backtest(replace(auctions, sellers=sellers), Options([0.15, 0.2]), Rules(contract={"currency": "EUR"}))


@pytest.fixture(scope="module")
def report(found, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    path.write_text(render_report(found, logs=[Path("private/<i>june.csv")]), encoding="utf-8")
    return path


@pytest.fixture
async def shown(page, report):
    await page.open(report.as_uri())
    await page.until(lambda: page.lines("#dual"))
    return page


async def assert_plots(page, found, alpha, seller):
    """The menus name this case and seller, and the plots are theirs."""
    await page.shows("#own-lifts tbody th", seller)
    assert await page.run(MENUS) == [f"α = {alpha}, in EUR", seller]
    (trace,) = (each for each in found.traces if (each.alpha, each.seller) == (alpha, seller))
    reserves = pytest.approx([micros / 1e6 for micros in trace.reserves_micros["naive"]], rel=1e-3)
    await page.until(lambda: page.lines("#reserves"), lambda lines: lines["naive"] == reserves)
    profits = [point.profit_micros["hybrid"] / 1e6 for point in found.sweep if point.alpha == alpha]
    assert (await page.lines("#sweep"))["hybrid"] == profits


def test_it_refers_to_no_other_file_and_names_stay_text(report):
    html = report.read_text(encoding="utf-8")
    assert re.findall(r'(?:src|href)="([^"]*)"', html) == ["data:,", "#assumptions", "#terms"]
    assert [part for part in (HOSTILE, "<i>june", "private/") if part in html] == []


async def test_it_opens_with_its_log_its_currency_one_policy_to_choose_and_the_promises(shown, found):
    assert await shown.run("return document.title") == "revshare backtest of <i>june.csv"
    header = await shown.text("header")
    assert [part in header for part in ("<i>june.csv", "Amounts are in EUR", "would have bid the same")] == [True] * 3
    assert re.fullmatch(
        r"At α = 0.2, adaptive would have earned [\d.]+% more profit .*interval.*", await shown.text("h1")
    )
    assert "Prefer adaptive to" in header
    promises = dict(zip(*[await shown.texts(f".promises {tag}") for tag in ("dt", "dd")], strict=True))
    assert len(set(promises.values())) == 6
    assert "by the period's close" in promises["refund"]


async def test_it_shows_both_sides_money_at_each_alpha(shown, found):
    table = await shown.table(".money")
    for alpha in (0.15, 0.2):
        result, (profit, _, payout, *_) = found.totals(alpha)["adaptive"], table[f"α = {alpha}, adaptive"]
        assert (profit, payout) == (f"{result.profit_micros / 1e6:,.2f}", f"{result.payout_micros / 1e6:,.2f}")
    low, high = (float(table[f"α = {alpha}, adaptive"][3].rstrip("%")) for alpha in (0.15, 0.2))
    assert low > high  # though the payout's lift over naive rises with α


async def test_every_heading_of_its_lift_tables_is_a_defined_term(shown):
    headings = await shown.texts(".totals thead th, .sellers thead th:not(:has(.policy))")
    assert {each.removesuffix(" lift") for each in headings} - set(await shown.texts(".terms dt")) == {
        "Policy",
        "Seller",
        "Auctions",
    }


async def test_every_column_and_chart_fits_the_printed_page(shown):
    shown.driver.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    try:
        shown.resize(700)  # A4 less its margins
        too_wide = "return visible('table, canvas').filter((each) => each.getBoundingClientRect().right > 700).length"
        await shown.until(lambda: shown.run(too_wide), lambda count: count == 0)
    finally:
        shown.driver.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})


async def test_on_a_phone_the_focus_never_goes_under_the_menus(shown):
    shown.resize(PHONE)
    await shown.run("visible('.sellers .scroll')[0].focus()")
    gap = """const menus = document.querySelector('nav'), own = document.activeElement;
        return menus.contains(own) ? null : own.getBoundingClientRect().top - menus.getBoundingClientRect().bottom"""
    gaps = []
    while (own := await shown.run(gap)) is not None:
        gaps.append(own)
        ActionChains(shown.driver, duration=0).key_down(Keys.SHIFT).send_keys(Keys.TAB).key_up(Keys.SHIFT).perform()
    assert len(gaps) > 20
    assert min(gaps[1:]) >= 0


async def test_no_figure_is_minus_zero(shown, found):
    lifts = [result.lift.profit for result in (*found.results, *found.sellers)]
    ends = [end for result in found.results for end in result.interval.profit]
    assert any(-5e-5 < each < 0 for each in lifts + ends)
    assert re.findall(r"[-−]0(?:\.0+)?(?![.\d])%?", await shown.text("section")) == []


async def test_the_menu_has_every_seller_and_agrees_with_the_plots_after_back_and_a_reload(shown, found):
    assert len(await shown.run("return [...document.getElementById('seller').options]")) == 24
    await shown.choose("#seller", HOSTILE)
    await shown.choose("#case", "α = 0.15, in EUR")
    await assert_plots(shown, found, 0.15, HOSTILE)
    await shown.open("about:blank")
    await shown.back()
    await assert_plots(shown, found, 0.15, HOSTILE)
    await shown.type("header a", Keys.ENTER)
    await shown.choose("#seller", "seller-03")
    await shown.reload()
    await assert_plots(shown, found, 0.15, "seller-03")
    await shown.back()
    await assert_plots(shown, found, 0.15, HOSTILE)
    assert await shown.errors() == []


async def test_plots_and_tables_scroll_under_the_menus(shown):
    for part in ("#reserves canvas", ".sellers tbody tr:nth-child(2)"):
        await shown.run("visible(arguments[0])[0].scrollIntoView()", part)
        assert [await shown.is_on_top(menu) for menu in ("#case", "#seller")] == [True, True]


async def test_it_has_the_policies_colours_opens_to_the_keyboard_and_fits_a_phone(shown):
    assert await shown.run("return visible('figure').map((each) => each.id)") == PLOTS
    await shown.assert_policies_have_their_colours()
    await shown.assert_charts_have_titles_and_open_to_the_keyboard()
    await shown.assert_fits_a_phone()


async def test_an_unsafe_estimate_is_the_first_thing_that_the_commands_report_says(page, capsys, tmp_path):
    write_market(Market(auctions=1000, sellers=1, buyers="hidden"), log := tmp_path / "floored.jsonl")
    command(capsys, "backtest", log, "--no-sweep", "--report", path := tmp_path / "report.html")
    await page.open(path.as_uri())
    name, warning, headline = await page.texts(".kicker, [role=alert], h1")
    assert name == "revshare backtest of floored.jsonl"
    assert warning.strip().startswith("Do not act on the lifts. The estimated lifts are unsafe")
    assert headline.endswith("but a pilot can.")
    assert (await page.texts("h2"))[0].startswith("How long a pilot must run")
    await page.shows("#own-lifts tbody th", "seller-1")


async def test_with_no_model_and_no_sweep_it_opens_without_plots(page, tmp_path):
    html = render_report(backtest(market_auctions(Market(auctions=30)), Options(sweep=False)))
    (path := tmp_path / "report.html").write_text(html, encoding="utf-8")
    await page.open(path.as_uri())
    assert (await page.text("h1")).startswith("No seller has enough history to be trained")
    assert (await page.texts("figure"), await page.errors()) == ([], [])
