// What is on the rejected topic, by reason, and what to do about it.

import { byId, element, fill } from "./elements.js";
import { ABSENT, count, plural, time } from "./text.js";
import { tile } from "./totals.js";

const MEND = "Mend what the message names, in the producer or in the file, and send these records again.";
// What stands between backticks is a command or a setting.
const ADVICE = {
  empty: "Find the producer that sends records with no value.",
  invalid_json: "Have the producer send one JSON object in UTF-8 for each record, and send these again.",
  invalid_row: "Mend these lines of the file, and replay them.",
  missing_field:
    "Have the producer add the field. If it has another name, " +
    "say so under `[fields]` and run `revshare redrive --reason missing_field`.",
  invalid_time: "Send `ts` as ISO 8601 or as epoch milliseconds, and send these records again.",
  future_time: "Check the producer's clock, and that `ts` is in milliseconds. Then send these records again.",
  too_large: "Leave out what revshare does not read, and send these records again.",
  unsupported: "revshare does not settle these. Leave them out of the input.",
  currency_mismatch:
    "If the contract is wrong, change it and run `revshare redrive --reason currency_mismatch`. " +
    "If not, send the amounts in its currency.",
  duplicate: "Nothing was paid twice, and nothing is lost. If these are new auctions, give each an id of its own.",
  too_old: "Run `revshare redrive --reason too_old`, which sends again only those that never settled.",
  no_contract: "Give the seller terms with `revshare contract`, and run `revshare redrive --reason no_contract`.",
  expired:
    "The impression came after `impression_within`, so its win was not paid. " +
    "To pay it after all, run `revshare redrive --reason expired`.",
  no_auction:
    "No win had this impression's id. Check that both records state the same seller and id. " +
    "If the auction has come since, run `revshare redrive --reason no_auction`.",
  not_allowed: "With `orders_topic`, only that topic may carry orders. Find who wrote these to the auctions' topic.",
  unreadable: "Find what else writes to this topic. It may be a worker of a later release.",
};

// Neither of these was ever a record of ours, whatever its reason.
const ADVICE_BY_ORIGIN = {
  row: "Mend these lines of the file, or name their columns with `--column`, and replay the file.",
  source: "If the source's mapping is wrong, mend it and run `revshare redrive`. If not, mend the records' producer.",
};

const totalOf = (groups) => groups.reduce((sum, group) => sum + group.count, 0);
const withCode = (text) => text.split("`").map((part, index) => (index % 2 ? element("code", {}, part) : part));

export function rejectionsTile({ groups, uncounted, is_reading, problem }, bidsLeftOut) {
  const total = totalOf(groups);
  const figure = element("a", { href: "#rejected" }, `${count(total)}${uncounted ? " or more" : ""}`);
  const bids = Object.values(bidsLeftOut).reduce((sum, each) => sum + each, 0);
  const leftOut = bids > 0 && [", and ", element("a", { href: "#left-out" }, `${plural(bids, "bid")} left out`)];
  const note = ["records on the rejected topic", leftOut];
  return tile("Rejected", total ? figure : is_reading || problem ? ABSENT : "0", note);
}

export function showRejections(summary, topic) {
  fill(byId("rejections-note"), coverage(summary, topic));
  fill(byId("rejections"), summary.groups.map(groupView));
}

function coverage({ groups, uncounted, is_reading, problem }, topic) {
  const records = plural(totalOf(groups), "record");
  if (problem) return `${topic} cannot be read: ${problem}`;
  if (is_reading) return `reading ${topic}, newest first: ${records} so far`;
  if (uncounted) return `the newest ${records} on ${topic}; up to ${count(uncounted)} older ones are not counted`;
  return groups.length
    ? `all that is on ${topic}: ${records}, with any that were since sent again`
    : `none on ${topic}`;
}

function groupView({ reason, origin, count: total, first, samples }) {
  const about = element("div", {}, [
    element("h3", {}, element("span", { class: "loss" }, reason), ` × ${count(total)}`),
    element("p", { class: "note" }, `${[...new Set([time(first), time(samples[0].time)])].join(" to ")} UTC`),
    element("p", {}, withCode(ADVICE_BY_ORIGIN[origin] ?? ADVICE[reason] ?? MEND)),
  ]);
  return element("article", {}, about, element("ul", {}, samples.map(sampleView)));
}

function sampleView({ time: at, source, message, original }) {
  const origin = element("p", { class: "note" }, [`${time(at)} UTC`, source].filter(Boolean).join(" · "));
  return element("li", {}, element("p", {}, message), original !== "" && element("pre", {}, original), origin);
}
