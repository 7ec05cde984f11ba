import { DASHED, plot, policyLine } from "./charts.js";
import { byId, element, fill, policyName, table } from "./elements.js";
import { MICROS, amount, change, count, number, percent, shortPercent } from "./text.js";

const cases = JSON.parse(byId("plotted").textContent);
const [caseMenu, sellerMenu] = [byId("case"), byId("seller")];

const evenly = (length) => Array.from({ length }, (_, index) => index / (length - 1));
const linesOf = (byPolicy, read) => Object.entries(byPolicy).map(([name, own]) => policyLine(name, read(own)));
const plain = (title, values) => ({ title, values, format: number, ticks: number });
const elapsed = (length) => ({
  title: "Test auctions so far",
  values: evenly(length),
  format: percent,
  ticks: shortPercent,
});
const money = (name, currency) => ({ title: `${name}, ${currency}`, format: amount, ticks: number });

async function unpacked(text) {
  const bytes = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).json();
}

function plotSweep({ sweep, policies, currency }) {
  const x = plain(
    "Cost scale",
    sweep.map((point) => point.cost_scale),
  );
  const lines = (read) =>
    policies.map((name) =>
      policyLine(
        name,
        sweep.map(({ profit_micros: all }) => read(all[name], all.naive)),
      ),
    );
  plot(byId("sweep"), { x, y: money("Profit", currency), lines: lines((profit) => profit / MICROS) });
  const y = { title: "Profit lift", format: change, ticks: shortPercent };
  plot(byId("sweep-lift"), { x, y, lines: lines((profit, naive) => (naive ? profit / naive - 1 : null)) });
}

function plotDual({ training, test, fittedMu }, currency) {
  const mark = (name, { curve }, x, colour, shape = "circle") => {
    const place = x * (curve.length - 1);
    const [before, after] = [curve[Math.floor(place)], curve[Math.ceil(place)]];
    return { label: `${name}: ${number(x)}`, colour, shape, x, y: before + (place % 1) * (after - before) };
  };
  plot(byId("dual"), {
    x: plain("μ", evenly(test.curve.length)),
    y: money("Dual function", currency),
    lines: [
      { label: "training", colour: "ink", dash: DASHED, ys: training.curve },
      { label: "test", colour: "accent", ys: test.curve },
    ],
    marks: [
      mark("lowest in training", training, training.lowest, "ink"),
      mark("lowest in the test", test, test.lowest, "accent"),
      mark("refund's fitted μ", training, fittedMu, "refund", "crossRot"),
    ],
  });
}

function plotSeller(name, seller, currency) {
  const { auctions, unit, lifts, costs, reserves, banks, adaptiveMu, fittedMu } = seller;
  const cells = Object.values(lifts).map(([lift, interval]) => [lift, element("small", {}, interval)]);
  const headings = ["Seller", "Auctions", ...Object.keys(lifts).map(policyName)];
  fill(
    byId("own-lifts"),
    table("This seller's profit lift", headings, [[element("bdi", {}, name), count(auctions), ...cells]]),
  );
  const quotedIn = unit === "cpm" ? `${currency} CPM` : currency;
  plot(byId("reserves"), {
    x: plain(`Cost, ${quotedIn}`, costs),
    y: money("Reserve", quotedIn),
    lines: linesOf(reserves, (own) => own),
  });
  const x = elapsed(adaptiveMu.length);
  plot(byId("banks"), { x, y: money("Bank", currency), lines: linesOf(banks, (own) => [0, ...own]) });
  const fitted = { label: "refund's fitted μ", colour: "refund", dash: DASHED, ys: adaptiveMu.map(() => fittedMu) };
  plot(byId("steering"), { x, y: plain("μ"), lines: [policyLine("adaptive", adaptiveMu), fitted] });
  plotDual(seller, currency);
}

// The menus and the plots are both set from the history's entry, so they agree after Back and after a reload.
async function show(choice) {
  history.replaceState(choice, "");
  const own = cases[(caseMenu.selectedIndex = choice.case)];
  document.querySelectorAll(".sellers").forEach((part, index) => (part.hidden = index !== choice.case));
  document.querySelectorAll(".needs-seller").forEach((part) => (part.hidden = !own.sellers.length));
  if (own.sweep.length) plotSweep(own);
  if (!own.sellers.length) return;
  fill(
    sellerMenu,
    own.sellers.map(([name]) => element("option", { value: name }, name)),
  );
  sellerMenu.selectedIndex = Math.max(
    0,
    own.sellers.findIndex(([name]) => name === choice.seller),
  );
  const [name, packed] = own.sellers[sellerMenu.selectedIndex];
  const seller = await unpacked(packed);
  if (own === cases[caseMenu.selectedIndex] && name === sellerMenu.value) plotSeller(name, seller, own.currency);
}

const inMenus = () => ({ case: caseMenu.selectedIndex, seller: sellerMenu.value });
// The file may have been written again since the choice was made.
const restore = () => show(cases[history.state?.case] ? history.state : inMenus());

for (const menu of [caseMenu, sellerMenu]) menu.addEventListener("change", () => show(inMenus()));
for (const event of ["pageshow", "popstate"]) addEventListener(event, restore);

// The menus stick to the top, so the browser must keep that much room above whatever takes the focus.
const menus = document.querySelector("nav");
new ResizeObserver(() => document.body.style.setProperty("--menus", `${menus.offsetHeight}px`)).observe(menus);
// It does not scroll to a control that is already in the window, even one under the menus.
document.addEventListener("focusin", ({ target }) => {
  const [own, bar] = [target, menus].map((each) => each.getBoundingClientRect());
  const isCovered = !menus.contains(target) && own.top < bar.bottom && own.bottom > bar.top;
  if (isCovered && target.matches(":focus-visible")) target.scrollIntoView();
});

// A chart is drawn at its width on the screen, and the printed page has another.
const resizeCharts = () => Object.values(Chart.instances).forEach((chart) => chart.resize());
matchMedia("print").addEventListener("change", resizeCharts);
