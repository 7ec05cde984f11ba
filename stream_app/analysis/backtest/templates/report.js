const { sweep, traces, duals } = JSON.parse(document.getElementById("plotted").textContent);
const cases = document.getElementById("case");
const sellers = document.getElementById("seller");

// Colours that stay apart for colour-blind readers. The dashes show lines that lie on top of each other.
const STYLES = {
  naive: ["#6d7585", []], single: ["#e69f00", [2, 3]], refund: ["#0072b2", []],
  prefix: ["#cc79a7", [8, 3, 2, 3]], hybrid: ["#d55e00", [6, 4]], adaptive: ["#009e73", []],
  training: ["#6d7585", [6, 4]], test: ["#0072b2", []], "fitted μ": ["#d55e00", [2, 3]],
};
const ELAPSED = "test auctions so far (%)";
const units = (micros) => micros / 1e6;
const evenly = (ys, last) => ys.map((y, index) => ({ x: (last * index) / (ys.length - 1), y }));
const linesOf = (object, change) => Object.keys(STYLES).filter((name) => name in object).map((name) => line(name, change(object[name], name)));

function line(label, data, pointRadius = 0) {
  const [colour, borderDash] = STYLES[label];
  return { label, data, borderColor: colour, backgroundColor: colour, borderDash, borderWidth: 2, pointRadius, showLine: true };
}

function plot(id, xTitle, yTitle, datasets) {
  Chart.getChart(id)?.destroy();
  const axis = (text) => ({ title: { display: true, text } });
  const lastX = Math.max(...datasets.flatMap(({ data }) => data.map(({ x }) => x)));
  const options = {
    animation: false,
    maintainAspectRatio: false,
    interaction: { mode: "nearest", intersect: false },
    scales: { x: { ...axis(xTitle), max: lastX, ticks: { includeBounds: false } }, y: axis(yTitle) },
    plugins: { legend: { labels: { boxWidth: 18, boxHeight: 0, filter: (item) => item.text } } },
  };
  new Chart(id, { type: "scatter", data: { datasets }, options });
}

function inCase(items) {
  const { alpha, currency } = cases.selectedOptions[0].dataset;
  return items.filter((item) => item.alpha === Number(alpha) && item.currency === currency);
}

function plotSweep() {
  const points = inCase(sweep);
  const lines = (y) => linesOf(points[0].profit_micros, (_, policy) => points.map((point) => ({ x: point.cost_scale, y: y(point.profit_micros, policy) })));
  plot("sweep", "cost scale", "profit", lines((profits, policy) => units(profits[policy])));
  plot("sweep-lift", "cost scale", "profit lift (%)", lines((profits, policy) => (profits.naive ? 100 * (profits[policy] / profits.naive - 1) : null)));
}

function plotDual(dual) {
  const heightAt = (curve, mu) => {
    const place = mu * (curve.length - 1), before = Math.floor(place);
    return units(curve[before] + (place - before) * (curve[Math.ceil(place)] - curve[before]));
  };
  const mark = (style, curve, mu) => line(style, [{ x: mu, y: heightAt(curve, mu) }], 5);
  const curves = { training: dual.training_curve_micros, test: dual.test_curve_micros };
  plot("dual", "μ", "dual function", [
    { ...mark("fitted μ", curves.training, dual.fitted_mu), pointStyle: "crossRot", pointRadius: 9 },
    ...linesOf(curves, (curve) => evenly(curve.map(units), 1)),
    { ...mark("training", curves.training, dual.training_minimiser), label: "" },
    { ...mark("test", curves.test, dual.test_minimiser), label: "" },
  ]);
}

function plotSeller() {
  const [trace, dual] = [traces, duals].map((items) => inCase(items)[sellers.selectedIndex]);
  const { naive, single, ...banks } = trace.banks_micros; // these two never draw on a bank
  const againstCost = (reserves) => reserves.map((reserve, index) => ({ x: units(trace.costs_micros[index]), y: units(reserve) }));
  plot("reserves", "cost", "reserve", linesOf(trace.reserves_micros, againstCost));
  plot("banks", ELAPSED, "bank", linesOf(banks, (bank) => evenly([0, ...bank.map(units)], 100)));
  plot("steering", ELAPSED, "μ", [line("adaptive", evenly(trace.adaptive_mu, 100)), line("fitted μ", evenly([dual.fitted_mu, dual.fitted_mu], 100))]);
  plotDual(dual);
}

function showCase() {
  const names = inCase(traces).map((trace) => trace.seller), chosen = sellers.value;
  sellers.replaceChildren(...names.map((name) => new Option(name, name, false, name === chosen)));
  document.querySelectorAll(".needs-seller").forEach((part) => (part.hidden = !names.length));
  document.querySelectorAll(".sellers").forEach((table, index) => (table.hidden = index !== cases.selectedIndex));
  if (sweep.length) plotSweep();
  if (names.length) plotSeller();
}

cases.addEventListener("change", showCase);
sellers.addEventListener("change", plotSeller);
showCase();
