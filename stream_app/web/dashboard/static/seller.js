// One seller's page. Sums are real money; costs and reserves are prices, in the seller's quoted unit.

import { addressWith, ask, chosen } from "./address.js";
import { DASHED, plot, policyLine } from "./charts.js";
import { byId, element, fill, policyName, table } from "./elements.js";
import { termsOf } from "./terms.js";
import { ABSENT, MICROS, amount, change, count, number, plural, shortPercent, time } from "./text.js";
import * as totals from "./totals.js";

const OTHER_SEGMENTS = "any other segment";
const { tile, isMeasured } = totals;
const units = (micros) => micros / MICROS;
const priceUnit = ({ currency, unit }) => (unit === "cpm" ? `${currency} per thousand` : currency);
const rounded = (sum) => amount(Number(sum.toFixed(9))); // or what floats leave of 0 would show its digits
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
  const isEstimated = account && account.policy !== "fixed" && totals.hasShadows(page.total);
  const lift = account && (isMeasured(account) ? account.measured : isEstimated);
  totals.reveal(byId("seller"), {
    account,
    lift,
    orders: account?.contracts.length,
    segments: page?.reserves.segments.length > 1,
  });
  if (!account) return;

  const paused = account.paused && element("strong", { class: "paused" }, " Its learned floors and offers are paused.");
  fill(byId("seller-terms"), "In force: ", termsOf(account), ".", paused);
  showTiles(page.balance, page.total);
  const loss = account.fallback && `The recent profit lift was ${totals.lossOf(account.fallback)}. `;
  const cautions = account.warnings.map((each) => totals.caution(each, each.code === "fallback" && loss));
  fill(byId("seller-cautions"), cautions, totals.upgradeCaution(page.total));
  showPeriod(page.balance);
  showTerms(account);
  showPromises(page.balance, page.promise);
  fill(byId("all-time"), totals.moneyTable({ "Real money": page.total }, account.currency));
  showReserves(account, page);
  showSegments(account, page.reserves);
  if (lift) showLift(account);
}

function showTiles({ account, real }, total) {
  const money = (value, { currency } = account) => totals.inCurrency(amount(value), currency);
  const closed = (period) => (account.unfinalized.includes(period) ? "closed, and not yet final" : "closed");
  const state = account.open ? "so far" : account.seq ? closed(account.period) : "not begun";
  const last = account.last_close?.period !== account.period && account.last_close;
  const estimate = account.all_time_policies[account.policy]?.lift.profit;
  const sales = `from ${plural(account.sales, "sale")} in ${plural(account.auctions, "auction")}`;
  const owedNote = real.refund ? `${state}, with the refund due at the close` : state;
  const worth = `for ${amount(real.pending)} ${account.currency}, `;
  fill(byId("balance"), [
    last && tile(`Owed for ${last.period}`, money(real.last_owed, last), closed(last.period)),
    tile(`Owed for ${account.period}`, money(real.owed), owedNote),
    tile("Revenue", money(real.revenue), sales),
    tile("Bank", money(real.bank), "paid beyond the seller's share"),
    isMeasured(account)
      ? totals.measuredTile(account.measured)
      : estimate !== undefined &&
        tile("Estimated profit lift", change(estimate), `${account.policy} over naive, in shadow`),
    totals.impressionTiles({ ...total.actual, pending: account.pending_wins }, worth),
  ]);
}

function showPeriod({ account, real }) {
  const line = (label, records, revenue, paid) => [label, records, ...[revenue, paid, revenue - paid].map(rounded)];
  const salesPayout = real.payout + real.reversed_payout - real.adjusted;
  const rows = [
    line("Sales", count(account.sales), real.revenue + real.reversed_revenue, salesPayout),
    line("Reversals", count(account.reversals), -real.reversed_revenue, -real.reversed_payout),
    line("Adjustments", count(account.adjustments), 0, real.adjusted),
    ...(real.refund ? [line("Refund due", "", 0, real.refund)] : []),
    line("In all", "", real.revenue, real.owed),
  ];
  fill(byId("period-span"), `${time(account.period_start)} to ${time(account.period_end)} UTC`);
  fill(byId("period"), table("This period", [`In ${account.currency}`, "Count", "Revenue", "Owed", "Fees"], rows));
}

function showTerms(account) {
  const rows = [
    ["Policy", policyName(account.policy)],
    ["α, the most that is kept", shortPercent(account.alpha)],
    ["Floors", account.policy === "fixed" ? "cost / (1 − α)" : `learned from ${account.learning}`],
    ["Offers", account.offers],
    ...(isMeasured(account) ? [["Holdout", shortPercent(account.holdout)]] : []),
    ["Paid on", `the ${account.bill_on}`],
    ...(account.payee ? [["Payee", name(account.payee)]] : []),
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

function showPromises({ account, real }, promise) {
  const standing = (label, beyond) => {
    const state = beyond < 0 ? "at the close" : element("span", { class: "gain" }, "yes");
    return [label, amount(beyond), state];
  };
  const rows = [
    standing("The seller's costs", real.floor_deficit),
    standing(`${shortPercent(1 - account.alpha)} of the revenue`, real.bank),
  ];
  fill(byId("promise"), promise);
  fill(byId("promises"), table("Promises", ["This period", `Paid beyond it, ${account.currency}`, "Kept"], rows));
}

function showReserves(account, { reserves, samples, trained_through }) {
  const choices = reserves.segments.map((each) => [each.name ?? "", each.name ?? OTHER_SEGMENTS]);
  totals.offer(byId("segment"), choices, chosen("segment"));
  const trained = `Model ${account.model}, trained on ${plural(samples, "auction")} up to ${time(trained_through)} UTC.`;
  const why = account.paused ? "While paused" : account.policy === "fixed" ? "Under fixed" : "With too little history";
  fill(byId("model"), samples && !account.paused ? trained : `${why}, the reserve is cost / (1 − α).`);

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
  fill(byId("lift-title"), isMeasured(account) ? "Measured lift" : "Estimates by policy");
  fill(
    byId("seller-lift"),
    isMeasured(account)
      ? totals.measuredTable({ "Over the holdout, with the 95% interval": account })
      : totals.shadowTable({ "": { policies: account.all_time_policies } }, account.policy, "this seller's"),
  );
}
