// The table of sellers: the largest, or those that match the search.

import { ask, choose, chosen, sellerAddress, sellerLink } from "./address.js";
import { byId, element, fill, policyName, table } from "./elements.js";
import { ABSENT, amount, change, count, percent, plural, shortPercent } from "./text.js";
import { isMeasured, measuredLift, shareOf } from "./totals.js";

const HEADINGS = [
  "Seller",
  "Period",
  "Owed",
  "Last closed",
  "Revenue",
  "Fees' share / α",
  "Policy",
  "Profit lift",
  "All auctions",
];
const box = byId("find");

let largest = [];
let searching = null;
let shownFor = null; // the search whose matches the table holds

export function showSellers(latest = largest) {
  largest = latest;
  if (box.value) searching ??= search().finally(() => (searching = null));
  else show(largest, "the active ones with the most auctions", null);
}

// One question at a time, until the answer is for what the box now holds. Returns the best match.
async function search() {
  const find = box.value;
  const answer = await ask("search", { find }).catch((error) => error);
  if (find !== box.value) return box.value ? search() : null;
  // While a worker restarts, the rows that the reader is looking at stay.
  if (answer instanceof Error) return fill(byId("sellers-note"), `${answer.message} Trying again.`);
  const { best, count: total, is_complete } = answer;
  if (!is_complete && shownFor === find) return fill(byId("sellers-note"), "some partitions cannot be searched now");
  const found = `${plural(total, "seller")} found${total > best.length ? `; these are the first ${best.length}` : ""}`;
  show(best, is_complete ? found : `${found}, but some partitions could not be searched`, find);
  return best[0]?.account.seller;
}

function show(balances, note, find) {
  shownFor = find;
  fill(byId("sellers-note"), note);
  fill(byId("sellers"), balances.length > 0 && table("Sellers", HEADINGS, balances.map(cellsOf)));
}

function cellsOf({ account, real }) {
  const last = account.last_close;
  return [
    sellerLink(account.seller),
    account.period,
    `${amount(real.owed)} ${account.currency}`,
    last ? [`${amount(real.last_owed)} ${last.currency}`, element("small", {}, `owed for ${last.period}`)] : ABSENT,
    `${amount(real.revenue)} ${account.currency}`,
    `${percent(shareOf(real.revenue, real.owed))} / ${shortPercent(account.alpha)}`,
    [policyName(account.policy), account.paused && element("small", { class: "paused" }, "paused")],
    [account.warnings.length > 0 && element("span", { title: "Its page has a warning" }, "⚠ "), liftOf(account)],
    count(account.all_time_auctions),
  ];
}

function liftOf(account) {
  if (isMeasured(account)) return measuredLift(account.measured?.profit);
  const profit = account.all_time_policies[account.policy]?.lift.profit ?? null;
  return profit === null ? ABSENT : `${change(profit)} estimated`;
}

box.value = chosen("find");
box.addEventListener("input", () => {
  choose("find", box.value);
  showSellers();
});
box.addEventListener("keydown", async ({ key }) => {
  if (key !== "Enter") return;
  showSellers();
  const seller = await searching;
  if (seller) location.assign(sellerAddress(seller));
});
