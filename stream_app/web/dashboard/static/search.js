// The table of sellers: the largest, or those that match the search.

import { ask, choose, chosen, sellerAddress, sellerLink } from "./address.js";
import { byId, element, fill, policyName, table } from "./elements.js";
import { ABSENT, change, count, percent, plural, shortPercent } from "./text.js";
import { measuredLift, realOf, shareOf } from "./totals.js";

const HEADINGS = ["Seller", "Owed", "Revenue", "Period", "Fees' share / α", "Policy", "Profit lift", "All auctions"];
const box = byId("find");

let largest = [];
let searching = null;

export function showSellers(latest = largest) {
  largest = latest;
  if (box.value) searching ??= search().finally(() => (searching = null));
  else show(largest, "the active ones with the most auctions");
}

// One question at a time, until the answer is for what the box now holds. Returns the best match.
async function search() {
  const find = box.value;
  const answer = await ask("search", { find }).catch((error) => error);
  if (find !== box.value) return box.value ? search() : null;
  if (answer instanceof Error) return show([], `${answer.message} Trying again.`);
  const { best, count: total, is_complete } = answer;
  const found = `${plural(total, "seller")} found${total > best.length ? `; these are the first ${best.length}` : ""}`;
  show(best, is_complete ? found : `${found}, but some partitions could not be searched`);
  return best[0]?.account.seller;
}

function show(balances, note) {
  fill(byId("sellers-note"), note);
  fill(byId("sellers"), balances.length > 0 && table("Sellers", HEADINGS, balances.map(cellsOf)));
}

function cellsOf({ account, owed_micros }) {
  const money = (micros) => `${realOf(account, micros)} ${account.currency}`;
  return [
    sellerLink(account.seller),
    money(owed_micros),
    money(account.revenue_micros),
    account.period,
    `${percent(shareOf(account.revenue_micros, owed_micros))} / ${shortPercent(account.alpha)}`,
    policyName(account.policy),
    [account.warnings.length > 0 && element("span", { title: "Its page has a warning" }, "⚠ "), liftOf(account)],
    count(account.all_time_auctions),
  ];
}

function liftOf({ learning, measured, all_time_policies, policy }) {
  if (learning === "outcomes") return measuredLift(measured?.profit);
  const { profit } = all_time_policies[policy].lift;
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
