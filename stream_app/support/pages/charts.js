// Line charts. Each has a legend of buttons and a table of its values, so all that it shows is open to the keyboard.

import { element, fill, table } from "./elements.js";
import { range } from "./text.js";

// Dashes show lines that lie on top of each other.
const POLICY_DASHES = { single: [2, 3], prefix: [8, 3, 2, 3], hybrid: [6, 4] };
const PIXELS_A_LABEL = 130;
const plots = new Map();

const colourOf = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);

export const DASHED = [5, 4];
export const policyLine = (name, ys) => ({ label: name, colour: name, dash: POLICY_DASHES[name], ys });

/**
 * Draws into a <figure>, or redraws it.
 * An axis has a `title`, a `format` and a shorter one for its `ticks`.
 * `x` also has the `values`. If it `isEven` they are spaced evenly, and a null among them breaks the lines.
 * A line has a `label`, a `colour` of the theme and `ys`, and may have a `dash` and `intervals` of [low, high].
 * A mark is one point, with a `label`, a `colour`, `x`, `y` and a `shape`.
 */
export function plot(figure, content) {
  if (!plots.has(figure)) plots.set(figure, new Plot(figure));
  plots.get(figure).draw(content);
}

class Plot {
  constructor(figure) {
    this.name = figure.getAttribute("aria-label");
    this.hidden = new Set();
    this.legend = element("div", { class: "legend" });
    this.values = element("div", {});
    const canvas = element("canvas", { role: "img", "aria-label": `${this.name}; a table of its values follows` });
    const details = element("details", {}, element("summary", {}, "Show as a table"), this.values);
    figure.append(element("div", { class: "chart" }, canvas), this.legend, details);
    Chart.defaults.font.family = getComputedStyle(figure).fontFamily;
    this.chart = new Chart(canvas, { type: "line" });
    this.legend.addEventListener("click", ({ target }) => target.value && this.toggle(target.value));
    matchMedia("screen and (prefers-color-scheme: dark)").addEventListener("change", () => this.draw(this.content));
  }

  toggle(label) {
    if (!this.hidden.delete(label)) this.hidden.add(label);
    this.draw(this.content);
  }

  draw(content) {
    const { x, y, lines, marks = [] } = (this.content = content);
    const isShown = ({ label }) => !this.hidden.has(label);
    const datasets = lines.filter(isShown).flatMap((line) => lineDatasets(x, line));
    this.chart.data = {
      labels: x.isEven ? x.values.map((_, index) => `${index}`) : [],
      datasets: [...datasets, ...marks.filter(isShown).map(markDataset)],
    };
    this.chart.options = chartOptions(x, y);
    this.chart.update();
    fill(
      this.legend,
      [...lines, ...marks].map((each) => legendButton(each, isShown(each))),
    );
    fill(this.values, table(this.name, [x.title, ...lines.map((line) => line.label)], valueRows(content)));
  }
}

function lineDatasets(x, { label, colour, dash, ys, intervals }) {
  const points = (values) => values.map((y, index) => ({ x: x.isEven ? `${index}` : x.values[index], y }));
  const isAlone = (index) => (ys[index - 1] ?? ys[index + 1] ?? null) === null;
  const line = {
    label,
    data: points(ys),
    borderColor: colourOf(colour),
    backgroundColor: colourOf(colour),
    borderDash: dash,
    borderWidth: 2,
    pointRadius: ys.map((_, index) => (isAlone(index) ? 3 : 0)),
  };
  if (!intervals) return [line];
  const band = { borderWidth: 0, pointRadius: 0, pointHoverRadius: 0, backgroundColor: `${colourOf(colour)}30` };
  const [lows, highs] = [0, 1].map((end) => points(intervals.map((interval) => interval[end])));
  return [line, { ...band, data: lows }, { ...band, data: highs, fill: "-1" }];
}

function markDataset({ colour, x, y, shape }) {
  const look = { borderColor: colourOf(colour), backgroundColor: colourOf(colour), borderWidth: 2, pointStyle: shape };
  return { ...look, data: [{ x, y }], pointRadius: 6, pointHoverRadius: 6, clip: false };
}

function chartOptions(x, y) {
  const quiet = colourOf("quiet");
  const axis = (title, ticks) => ({
    title: { display: true, text: title, color: quiet },
    border: { display: false },
    grid: { color: colourOf("line"), tickLength: 0 },
    ticks: { color: quiet, padding: 6, maxRotation: 0, maxTicksLimit: 7, includeBounds: false, ...ticks },
  });
  const xAxis = axis(x.title, { callback: (value) => x.ticks(x.isEven ? x.values[value] : value) });
  const spacing = x.isEven ? { type: "category", afterBuildTicks: fewLabels(x) } : { type: "linear", bounds: "data" };
  const callbacks = {
    title: ([item]) => item && `${x.title}: ${x.format(x.values[item.dataIndex])}`,
    label: (item) => `${item.dataset.label}: ${y.format(item.parsed.y)}`,
  };
  return {
    animation: false,
    maintainAspectRatio: false,
    interaction: { mode: "index", intersect: false },
    scales: {
      x: { ...xAxis, ...spacing },
      y: { ...axis(y.title, { callback: (value) => y.ticks(value) }), ...y.limits },
    },
    plugins: { legend: { display: false }, tooltip: { callbacks, filter: (item) => item.dataset.label } },
  };
}

// Counted from the last, which therefore always has its label.
function fewLabels({ values }) {
  return (axis) => {
    const step = Math.ceil(values.length / Math.max(2, Math.floor(axis.chart.width / PIXELS_A_LABEL)));
    axis.ticks = axis.ticks.filter(({ value }) => (values.length - 1 - value) % step === 0 && values[value] !== null);
  };
}

function legendButton({ label, colour, dash, shape }, isShown) {
  const look = { "data-colour": colour, "data-look": shape ?? (dash ? "dashed" : "solid") };
  return element("button", { type: "button", value: label, "aria-pressed": `${isShown}`, ...look }, label);
}

function valueRows({ x, y, lines }) {
  const cell = ({ ys, intervals }, index) => [
    y.format(ys[index]),
    intervals && element("small", {}, range(...intervals[index], y.format)),
  ];
  const rowOf = (value, index) => [x.format(value), ...lines.map((line) => cell(line, index))];
  return x.values.flatMap((value, index) => (value === null ? [] : [rowOf(value, index)]));
}
