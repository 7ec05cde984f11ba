// One seller's page. Sums are real money; costs and reserves are prices, in the seller's quoted unit.

import { addressWith, ask, chosen } from "./address.js";
import { DASHED, plot, policyLine } from "./charts.js";
import { byId, element, fill, policyName, table } from "./elements.js";
import { ABSENT, MICROS, amount, change, count, number, plural, shortPercent, time } from "./text.js";
import * as totals from "./totals.js";

const OTHER_SEGMENTS = "any other segment";
const { tile, realOf } = totals;
const units = (micros) => micros / MICROS;
const priceUnit = ({ currency, unit }) => (unit === "cpm" ? `${currency} per thousand` : currency);
const name = (text) => element("bdi", {}, text);

let page; // null for a seller that the exchange does not have

export async function askAboutSeller() {
  page = await ask("seller", { seller: chosen("seller"), segment: chosen("segment") });
}

export function showSeller() {
  const account = page?.balance.account;
  document.title = `${chosen("seller")} · revshare`;
  fill(byId("name"), chosen("seller"));
  byId("back").href = addressWith({ seller: null, segment: null });
  byId("absent").hidden = page !== null;
  const lift =
    account && (account.learning === "outcomes" ? account.measured : totals.hasShadows(account.all_time_policies));
  totals.reveal(byId("seller"), {
    account,
    lift,
    orders: account?.contracts.length,
    segments: page?.reserves.segments.length > 1,
  });
  if (!account) return;

  showTiles(page.balance);
  const cautions = account.warnings.map((each) => totals.caution(each));
  fill(byId("seller-cautions"), cautions, totals.upgradeCaution(page.total));
  showPeriod(page.balance);
  showTerms(account);
  showPromises(account, page.promise);
  fill(byId("all-time"), totals.moneyTable({ "Real money": page.total }, account.currency));
  showReserves(account, page);
  showSegments(account, page.reserves);
  if (lift) showLift(account);
}

function showTiles({ account, owed_micros, refund_micros }) {
  const money = (micros) => totals.inCurrency(realOf(account, micros), account.currency);
  const state = account.open ? "so far" : account.seq ? "closed" : "not begun";
  const estimate = change(account.all_time_policies[account.policy].lift.profit);
  fill(byId("balance"), [
    tile(
      `Owed for ${account.period}`,
      money(owed_micros),
      refund_micros ? `${state}, with the refund due at the close` : state,
    ),
    tile(
      "Revenue",
      money(account.revenue_micros),
      `from ${plural(account.sales, "sale")} in ${plural(account.auctions, "auction")}`,
    ),
    tile("Bank", money(account.bank_micros), "paid beyond the seller's share"),
    account.learning === "outcomes"
      ? totals.measuredTile(account.measured)
      : tile("Estimated profit lift", estimate, `${account.policy} over naive, in shadow`),
  ]);
}

function showPeriod({ account, owed_micros, refund_micros }) {
  const money = (micros) => realOf(account, micros);
  const { revenue_micros, payout_micros, reversed_revenue_micros, reversed_payout_micros, adjusted_micros } = account;
  const line = (label, records, revenue, payout) => [
    label,
    records,
    money(revenue),
    money(payout),
    money(revenue - payout),
  ];
  const rows = [
    line(
      "Sales",
      count(account.sales),
      revenue_micros + reversed_revenue_micros,
      payout_micros + reversed_payout_micros - adjusted_micros,
    ),
    line("Reversals", count(account.reversals), -reversed_revenue_micros, -reversed_payout_micros),
    line("Adjustments", count(account.adjustments), 0, adjusted_micros),
    ...(refund_micros ? [line("Refund due", "", 0, refund_micros)] : []),
    line("In all", "", revenue_micros, owed_micros),
  ];
  fill(byId("period-span"), `${time(account.period_start)} to ${time(account.period_end)} UTC`);
  fill(byId("period"), table("This period", [`In ${account.currency}`, "Count", "Revenue", "Owed", "Fees"], rows));
}

function showTerms(account) {
  const learning =
    account.learning === "outcomes" ? `outcomes, with a holdout of ${shortPercent(account.holdout)}` : "bids";
  const rows = [
    ["Policy", policyName(account.policy)],
    ["α, the most that is kept", shortPercent(account.alpha)],
    ["Learns from", learning],
    ["Default cost", `${number(units(account.default_cost_micros))} ${priceUnit(account)}`],
    ["Minimum payout", `${totals.real(account.minimum_payout_micros)} ${account.currency}`],
    ["Periods begin in", account.time_zone],
  ];
  const source = account.contract ? ["From the order ", name(account.contract)] : "From the configuration";
  fill(byId("terms"), table("Terms", ["Term", source], rows));

  const changes = (order) => Object.entries(order.changes).map(([key, value]) => `${key} = ${JSON.stringify(value)}`);
  const orders = account.contracts.map((order) => [
    name(order.id),
    time(order.from),
    order.state,
    order.since ?? ABSENT,
    changes(order).join(", "),
  ]);
  fill(byId("orders"), table("Contract orders", ["Order", "From, UTC", "State", "First period", "Changes"], orders));
}

function showPromises(account, promise) {
  const standing = (label, beyond) => {
    const state = beyond < 0 ? "at the close" : element("span", { class: "gain" }, "yes");
    return [label, realOf(account, beyond), state];
  };
  const rows = [
    standing("The seller's costs", account.floor_deficit_micros),
    standing(`${shortPercent(1 - account.alpha)} of the revenue`, account.share_deficit_micros),
  ];
  fill(byId("promise"), promise);
  fill(byId("promises"), table("Promises", ["This period", `Paid beyond it, ${account.currency}`, "Kept"], rows));
}

function showReserves(account, { reserves, samples, trained_through }) {
  const choices = reserves.segments.map((each) => [each.name ?? "", each.name ?? OTHER_SEGMENTS]);
  totals.offer(byId("segment"), choices, chosen("segment"));
  const trained = `Model ${account.model}, trained on ${plural(samples, "auction")} up to ${time(trained_through)} UTC.`;
  fill(byId("model"), samples ? trained : "With too little history for a model, the reserve is cost / (1 − α).");

  const axis = (title) => ({ title: `${title}, ${priceUnit(account)}`, format: amount, ticks: number });
  plot(byId("reserve-chart"), {
    x: { ...axis("Cost"), format: number, values: reserves.costs_micros.map(units) },
    y: { ...axis("Reserve"), limits: { beginAtZero: true } },
    lines: [
      policyLine(account.policy, reserves.reserves_micros.map(units)),
      { label: "cost / (1 − α)", colour: "ink", dash: DASHED, ys: reserves.cost_plus_micros.map(units) },
    ],
  });
}

function showSegments(account, { segments, table_costs_micros }) {
  const varied = account.learning === "outcomes" ? "; a quote varies it by a tenth either way" : "";
  const headings = [
    "Segment",
    "Default cost",
    "Reserve at that",
    ...table_costs_micros.map((cost) => `At\u00a0${number(units(cost))}`),
  ];
  const rows = segments.map((each) => [
    each.name === null ? element("em", {}, OTHER_SEGMENTS) : name(each.name),
    ...[each.cost_micros, each.reserve_micros, ...each.table_reserves_micros].map(units).map(amount),
  ]);
  fill(byId("segments-note"), `at each cost, in ${priceUnit(account)}${varied}`);
  fill(byId("segments"), table("Reserve by segment", headings, rows));
}

function showLift(account) {
  const isMeasured = account.learning === "outcomes";
  fill(byId("lift-title"), isMeasured ? "Measured lift" : "Estimates by policy");
  fill(
    byId("seller-lift"),
    isMeasured
      ? totals.measuredTable({ "Over the holdout, with the 95% interval": account })
      : totals.shadowTable({ "": { policies: account.all_time_policies } }, account.policy, "this seller's"),
  );
}
