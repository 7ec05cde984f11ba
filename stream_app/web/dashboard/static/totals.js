// The parts that the exchange's page and a seller's have in common: real money, lifts and warnings.

import { element, fill, policyName, row, table } from "./elements.js";
import { ABSENT, MICROS, amount, change, count, percent, range, time } from "./text.js";

// A heading for each warning, and what to do where its message does not say.
const CAUTIONS = {
  floors_hide_bids: ["Do not trust the estimates."],
  first_price: ["Do not trust the estimates."],
  holdout_share: ["The holdout is not the size that it should be."],
  no_arms: ["Auctions arrive without their arm."],
  upgraded: ["The totals of real money begin at the upgrade."],
  fallback: [
    "Learning has been drawn back.",
    "It returns by itself as the loss fades, and the lift since the first auction may still be above 0. " +
      "Check that each quote is applied, and every auction is sent.",
  ],
  unit_assumed: ["The money may be 1,000 times too much."],
  currency_assumed: ["Auctions state no currency."],
  unknown_arm: ["Auctions state an arm that revshare did not give."],
  untimed: ["Auctions state no time."],
};
const NEARLY_ALL = 0.9;
const MEASURES = { profit: "Profit", payout: "Payout", revenue: "Revenue" };

export const real = (micros) => amount(micros / MICROS);
export const shareOf = (revenue, payouts) => (revenue > 0 ? 1 - payouts / revenue : null);
export const inCurrency = (text, currency) => [text, " ", element("small", {}, currency)];

export const isMeasured = ({ learning, offers }) => learning === "outcomes" || offers === "learned";
export const lossOf = ({ since, lift }) => `${change(lift)} on ${time(since)} UTC`;
const awaitsImpressions = ({ impressions, unshown, pending }) => impressions + unshown + pending > 0;
const shareShown = ({ impressions, unshown }) => (impressions + unshown ? impressions / (impressions + unshown) : null);

// Sellers that learn from outcomes have none, and where nearly all auctions are measured they add nothing.
export function hasShadows({ policies, measured, auctions }) {
  const measuredAuctions = measured ? measured.auctions + measured.holdout_auctions : 0;
  return policies.naive.match_rate !== null && measuredAuctions < NEARLY_ALL * auctions;
}

// Shows the parts whose `data-needs` is met.
export function reveal(page, needs) {
  for (const part of page.querySelectorAll("[data-needs]")) part.hidden = !needs[part.dataset.needs];
}

// Choices are [value, label]. Returns the value that is then selected: the wanted one, or else the first.
export function offer(menu, choices, wanted) {
  fill(
    menu,
    choices.map(([value, label]) => element("option", { value }, label)),
  );
  menu.hidden = choices.length < 2;
  const index = Math.max(
    0,
    choices.findIndex(([value]) => value === wanted),
  );
  if (menu.selectedIndex !== index) menu.selectedIndex = index;
  return menu.value;
}

export function tile(name, figure, note) {
  return element("div", {}, element("dt", {}, name), element("dd", {}, figure), element("dd", {}, note));
}

// Only for those who are paid on the impression.
export function impressionTiles(actual, worth = "") {
  return (
    awaitsImpressions(actual) && [
      tile("Pending wins", count(actual.pending), `${worth}waiting for an impression`),
      tile("Shown", percent(shareShown(actual)), "of the wins whose wait is over"),
    ]
  );
}

export function measuredTile(measured) {
  if (!measured) return tile("Measured profit lift", ABSENT, 'needs a pilot with a holdout');
  const { low, high } = measured.profit;
  const interval = `95% interval ${range(low, high, change)}${low <= 0 && high >= 0 ? ", so it may be noise" : ""}`;
  return tile("Measured profit lift", coloured(measured.profit), low === null ? "too few auctions to tell" : interval);
}

function coloured({ estimate, low, high }) {
  return element("span", { class: low > 0 ? "gain" : high < 0 ? "loss" : null }, change(estimate));
}

export function measuredLift(lift) {
  if (!lift) return ABSENT;
  return [
    coloured(lift),
    element("small", {}, lift.low === null ? "too few to tell" : range(lift.low, lift.high, change)),
  ];
}

// `spans` has totals by heading, a column for each.
function spanTable(label, corner, spans, readers) {
  const rows = Object.entries(readers).map(([name, read]) => [name, ...Object.values(spans).map(read)]);
  return table(label, [corner, ...Object.keys(spans)], rows);
}

export function moneyTable(spans, currency) {
  return spanTable("Real money", `In ${currency}`, spans, {
    Auctions: ({ actual }) => count(actual.auctions),
    Sold: ({ actual }) => count(actual.sold),
    ...(Object.values(spans).some(({ actual }) => awaitsImpressions(actual)) && {
      "Wins not shown": ({ actual }) => count(actual.unshown),
      "Share shown": ({ actual }) => percent(shareShown(actual)),
    }),
    Revenue: ({ actual }) => real(actual.revenue_micros),
    Payouts: ({ actual }) => real(actual.payout_micros),
    Fees: ({ actual }) => real(actual.fee_micros),
    "Fees' share": ({ actual }) => percent(shareOf(actual.revenue_micros, actual.payout_micros)),
  });
}

export function measuredTable(spans) {
  const lifts = Object.entries(MEASURES).map(([key, name]) => [name, ({ measured }) => measuredLift(measured?.[key])]);
  return spanTable("Measured lift", "Per auction", spans, {
    ...Object.fromEntries(lifts),
    "Auctions held out": ({ measured }) => count(measured?.holdout_auctions),
  });
}

// It has no amounts, which would pass for real money. The bold row is the policy of `whose` contract.
export function shadowTable(spans, bold, whose) {
  const columns = {
    "Profit lift": ({ lift }) => change(lift.profit),
    "Payout lift": ({ lift }) => change(lift.payout),
    "Match lift": ({ lift }) => change(lift.match_rate),
    "Fees' share": ({ revenue_share }) => percent(revenue_share),
  };
  const heading = (name, span) => [name, span && element("br", {}), span];
  const headings = Object.keys(spans).flatMap((span) => Object.keys(columns).map((name) => heading(name, span)));
  const rows = Object.keys(Object.values(spans)[0].policies).map((name) => {
    const cells = Object.values(spans).flatMap(({ policies }) =>
      Object.values(columns).map((read) => read(policies[name])),
    );
    return row([policyName(name), ...cells], { class: name === bold && "chosen" });
  });
  const hasBold = bold in Object.values(spans)[0].policies;
  const meaning = "Lifts are over naive, and assume that buyers would have bid the same.";
  const note = element("p", { class: "note" }, meaning, hasBold && ` The bold row is the policy of ${whose} contract.`);
  return [table("Estimates by policy", ["Policy", ...headings], rows), note];
}

// State from the first release has no sums of real money.
export function upgradeCaution({ auctions, actual }) {
  const message = `They lack the ${count(auctions - actual.auctions)} auctions before it, which the settlements have.`;
  return actual.auctions < auctions && caution({ code: "upgraded", message });
}

export function caution({ code, message }, where = null) {
  const [heading, advice] = CAUTIONS[code] ?? ["Warning."];
  return element(
    "p",
    { class: "caution" },
    element("strong", {}, heading),
    " ",
    where,
    message,
    advice && ` ${advice}`,
  );
}
