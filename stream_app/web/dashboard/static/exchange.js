// The exchange's page: real money first, then the measured lift, and only then the shadows' estimates.

import { chosen, sellerLinks } from "./address.js";
import { DASHED, plot, policyLine } from "./charts.js";
import { byId, fill, table } from "./elements.js";
import { lagOf, showPartitions, showSources } from "./health.js";
import { rejectionsTile, showRejections } from "./rejections.js";
import { showSellers } from "./search.js";
import { inForce, termsLine } from "./terms.js";
import {
  ABSENT,
  MICROS,
  amount,
  change,
  compact,
  count,
  duration,
  percent,
  plural,
  shortPercent,
  time,
} from "./text.js";
import * as totals from "./totals.js";

const RATE_MS = 5000;
const LEFT_OUT = {
  broken: "Its price or buyer cannot be read",
  blocked: "The request blocks it",
  other_request: "It answers another request",
  below_own_floor: "It is below a floor of its own",
  group_lost: "Another bid of its group lost",
};
const { tile } = totals;

let samples = [];

export function showExchange(overview, at) {
  // Amounts in different currencies are never added together.
  const trends = (overview.trends ?? []).toSorted((a, b) => b.latest.total.auctions - a.latest.total.auctions);
  const currencies = trends.map(({ latest }) => latest.currency).sort();
  const wanted = currencies.includes(chosen("currency")) ? chosen("currency") : trends[0]?.latest.currency;
  totals.offer(
    byId("currency"),
    currencies.map((each) => [each, each]),
    wanted,
  );
  const trend = trends.find(({ latest }) => latest.currency === wanted);

  const total = trend?.latest.total;
  // A seller on `fixed` is never trained, so its shadows only pull every estimate towards 0.
  const isFixed = inForce(overview)[0].policy === "fixed";
  const shadows = total && !isFixed && totals.hasShadows(total) && totals.hasShadows(trend.latest);
  const leftOut = Object.entries(overview.bids_left_out).map(([why, bids]) => [LEFT_OUT[why] ?? why, count(bids)]);
  totals.reveal(byId("exchange"), {
    trend,
    shadows,
    holdout: total?.measured,
    sellers: overview.sellers.count,
    sources: overview.sources.length,
    left_out: leftOut.length,
  });
  byId("empty").hidden = Boolean(trend || overview.sellers.count) || overview.partitions.includes(null);

  fill(byId("in-force"), termsLine(overview));
  showMoneyTiles(total, wanted);
  showActivity(overview, total, at);
  showCautions(overview.sellers, trend?.latest);
  if (trend) showMoney(trend);
  if (total?.measured) showMeasured(trend);
  if (shadows) showShadows(trend, overview);
  showSellers(overview.sellers.largest);
  showRejections(overview.rejections, `${overview.topic_prefix}.rejected`);
  fill(byId("left-out-bids"), table("Bids left out", ["Reason", "Bids"], leftOut));
  showSources(overview.sources);
  showPartitions(overview);
}

function showMoneyTiles(total, currency) {
  const figure = (name) => (total ? totals.inCurrency(totals.real(total.actual[name]), currency) : ABSENT);
  const share = total ? totals.shareOf(total.actual.revenue_micros, total.actual.payout_micros) : null;
  fill(byId("money"), [
    tile("Revenue", figure("revenue_micros"), "paid by buyers, since the first auction"),
    tile("Payouts", figure("payout_micros"), "to sellers"),
    tile("Fees", figure("fee_micros"), `kept by the exchange${share === null ? "" : `: ${percent(share)} of revenue`}`),
    totals.measuredTile(total?.measured),
  ]);
}

function showActivity({ partitions, sellers, settled_by_worker, rejections, bids_left_out }, total, at) {
  const served = partitions.filter(Boolean);
  const isComplete = served.length === partitions.length;
  const rate = auctionsPerSecond(settled_by_worker, at);
  fill(byId("activity"), [
    tile("Auctions", count(total?.auctions), `${count(rate)} a second`),
    tile(
      "Sellers",
      count(isComplete ? sellers.count : null),
      `on ${plural(new Set(served.map((each) => each.worker)).size, "worker")}`,
    ),
    tile("Lag", count(isComplete ? lagOf(served) : null), "records not yet settled"),
    rejectionsTile(rejections, bids_left_out),
    total && totals.impressionTiles(total.actual),
  ]);
}

// Each worker counts from its own start, so one that came, went or restarted is left out.
function auctionsPerSecond(settled, at) {
  samples = [...samples.filter((sample) => at - sample.at < RATE_MS), { at, settled }];
  const [first] = samples;
  const gains = Object.entries(settled).map(([url, total]) => Math.max(0, total - (first.settled[url] ?? total)));
  return at > first.at ? (1000 * gains.reduce((sum, gain) => sum + gain, 0)) / (at - first.at) : null;
}

// One that has passed still taints the totals.
function showCautions({ fallen_back, some_fallen_back }, latest) {
  const present = latest?.warnings ?? [];
  const past = (latest?.total.warnings ?? []).filter(({ code }) => !present.some((each) => each.code === code));
  const names = some_fallen_back.map(([name]) => name);
  const when = (index) => some_fallen_back[index][1] && ` (${totals.lossOf(some_fallen_back[index][1])})`;
  const fallback = ["The recent profit lift was clearly below 0 for ", sellerLinks(names, fallen_back, when), "."];
  fill(byId("cautions"), [
    present.map((each) => totals.caution(each)),
    past.map((each) => totals.caution(each, "This is in the totals, and not in the latest window. ")),
    fallen_back > 0 && totals.caution({ code: "fallback", message: fallback }),
    latest && totals.upgradeCaution(latest.total),
  ]);
}

const spansOf = (latest) => ({ "Latest window": latest, "Since the first auction": latest.total });

// Windows are spaced evenly, so that a long gap in time does not squeeze the rest out of sight. A null stands for one.
function timeline({ latest, points }) {
  const length = latest.window_end - latest.window_start;
  const followsGap = (point, index) => index && point.window_end - points[index - 1].window_end > length;
  const windows = points.flatMap((point, index) => (followsGap(point, index) ? [null, point] : [point]));
  const over = (read) => windows.map((window) => (window && read(window)) ?? null);
  const x = {
    title: `End of the ${duration(length / 1000)} window, UTC`,
    values: over((window) => window.window_end),
    isEven: true,
    format: time,
    ticks: (value) => time(value).split(" "),
  };
  return { x, over };
}

function showMoney(trend) {
  const { x, over } = timeline(trend);
  const { latest } = trend;
  const line = (label, name, colour, dash) => ({
    label,
    colour,
    dash,
    ys: over(({ actual }) => actual[name] / MICROS),
  });
  plot(byId("money-chart"), {
    x,
    y: { title: `${latest.currency} in the window`, format: amount, ticks: compact, limits: { beginAtZero: true } },
    lines: [
      line("revenue", "revenue_micros", "ink"),
      line("payouts", "payout_micros", "ink", DASHED),
      line("fees", "fee_micros", "accent"),
    ],
  });
  fill(byId("latest-span"), `${time(latest.window_start)} to ${time(latest.window_end)} UTC`);
  fill(byId("latest"), totals.moneyTable(spansOf(latest), latest.currency));
}

// A lift with no interval rests on a handful of auctions, and is left out.
function showMeasured(trend) {
  const { x, over } = timeline(trend);
  const lifts = over(({ measured }) => (measured?.profit.low === null ? null : measured?.profit));
  const ys = lifts.map((lift) => lift?.estimate ?? null);
  const intervals = lifts.map((lift) => [lift?.low ?? null, lift?.high ?? null]);
  plot(byId("measured-chart"), {
    x,
    y: { title: "Profit lift", format: change, ticks: shortPercent, limits: usualRange(lifts.filter(Boolean)) },
    lines: [{ label: "measured lift", colour: "accent", ys, intervals }],
  });
  fill(byId("measured"), totals.measuredTable(spansOf(trend.latest)));
}

// It holds 0 and every estimate, but not the few widest intervals, which would flatten the rest.
function usualRange(lifts) {
  const byWidth = lifts.toSorted((a, b) => a.high - a.low - (b.high - b.low));
  const usual = byWidth.slice(0, Math.ceil(0.9 * lifts.length));
  const values = [0, ...lifts.map((lift) => lift.estimate), ...usual.flatMap((lift) => [lift.low, lift.high])];
  return lifts.length ? { min: 1.1 * Math.min(...values), max: 1.1 * Math.max(...values) } : {};
}

function showShadows(trend, overview) {
  const terms = inForce(overview);
  const alphas = terms.map(({ alpha }) => alpha);
  const waits = terms.some(({ waiting }) => waiting) ? " The file's new terms wait for the next period." : "";
  fill(byId("share-note"), `The α in force limits a whole billing period, so a window can lie above it.${waits}`);
  const { x, over } = timeline(trend);
  const lines = (read) =>
    Object.keys(trend.latest.policies).map((name) =>
      policyLine(
        name,
        over(({ policies }) => read(policies[name])),
      ),
    );
  const menu = byId("measure");
  const measure = totals.offer(
    menu,
    [...menu.options].map(({ value, text }) => [value, text]),
    chosen("measure"),
  );
  plot(byId("lift-chart"), {
    x,
    y: { title: `Estimated lift in ${menu.selectedOptions[0].text}`, format: change, ticks: shortPercent },
    lines: lines(({ lift }) => lift[measure]),
  });
  const limits = [...new Set([Math.min(...alphas), alphas[0], Math.max(...alphas)])].map((alpha) => ({
    label: `α ${shortPercent(alpha)}`,
    colour: "ink",
    dash: DASHED,
    ys: over(() => alpha),
  }));
  plot(byId("share-chart"), {
    x,
    y: { title: "Fees' share of revenue", format: percent, ticks: shortPercent },
    lines: [...limits, ...lines(({ revenue_share }) => revenue_share)],
  });
  const spans = { "in all": trend.latest.total, "latest window": trend.latest };
  fill(byId("policies"), totals.shadowTable(spans, terms[0].policy, "the commonest"));
}
