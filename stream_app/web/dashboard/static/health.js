// What is wrong with the exchange, and how its partitions are doing.

import { sellerLinks } from "./address.js";
import { byId, element, fill, table } from "./elements.js";
import { ABSENT, count, duration, plural, time } from "./text.js";

const BEHIND_SECONDS = 10;
// The worst first.
const STATES = {
  disconnected: "Disconnected",
  stalled: "Stalled",
  partial: "Partial",
  behind: "Behind",
  warning: "Warning",
  paused: "Paused",
  live: "Live",
};

const isBehind = (partition) => partition?.oldest_age_seconds >= BEHIND_SECONDS;
export const lagOf = (partitions) => partitions.reduce((sum, each) => sum + each.lag, 0);

// Each is a state and a sentence.
export function noticesOf({ partitions, stalls, troubles, trends, problems, rules_differ, sellers, sources }) {
  const notices = [];
  const causes = new Set([...Object.values(stalls), ...troubles]);
  for (const cause of causes) {
    const numbers = Object.keys(stalls).filter((number) => stalls[number] === cause);
    const subject = numbers.length === 1 ? `Partition ${numbers} is` : `Partitions ${numbers.join(", ")} are`;
    notices.push(["stalled", `${numbers.length ? subject : "Settling is"} stalled: ${cause}.`]);
  }
  for (const { name, stall } of sources) if (stall) notices.push(["stalled", `Source ${name} is stalled: ${stall}.`]);
  const unserved = partitions.filter((each) => !each).length;
  if (unserved || !trends) {
    const missing = [
      unserved && `the sellers of ${unserved} of ${partitions.length} partitions`,
      !trends && "the totals",
    ];
    const cause = problems.join("; ") || "a worker is restoring them, or is out of touch with Kafka";
    notices.push(["partial", `The page has nothing new for ${missing.filter(Boolean).join(" and ")}: ${cause}.`]);
  }
  const behind = partitions.filter((each, number) => isBehind(each) && !stalls[number]);
  if (behind.length) {
    const age = duration(Math.max(...behind.map((each) => each.oldest_age_seconds)));
    const wait = `Settling is behind by ${plural(lagOf(behind), "record")}, and the oldest has waited ${age}.`;
    notices.push(["behind", `${wait} The figures lack them. If the lag keeps growing, add a worker.`]);
  }
  if (rules_differ) {
    const differ = "The workers have different contracts or rules, so a seller's terms depend on its worker.";
    notices.push(["warning", `${differ} Start them all with the same file.`]);
  }
  if (sellers.is_all_paused || sellers.paused) notices.push(["paused", pauseNotice(sellers)]);
  return notices;
}

function pauseNotice({ is_all_paused, paused, some_paused }) {
  const whom = is_all_paused ? "every seller that was not resumed by name" : sellerLinks(some_paused, paused);
  return ["Learned floors and offers are paused for ", whom, ". Settling goes on."];
}

export function showNotices(notices) {
  const state = Object.keys(STATES).find((each) => notices.some(([own]) => own === each)) ?? "live";
  document.body.dataset.state = state;
  fill(byId("state"), STATES[state]);
  fill(
    byId("notices"),
    notices.map(([own, text]) => element("p", { "data-state": own }, text)),
  );
}

export function showSources(sources) {
  const headings = ["Source", "Topic", "Lag", "Watermark, UTC", "Read", "Skipped", "Rejected", "State"];
  const rows = sources.map(({ name, topic, lag, watermark, read, skipped, rejected, stall }) => [
    name,
    topic,
    count(lag),
    watermark === null ? ABSENT : time(watermark),
    ...[read, skipped, rejected].map(count),
    stall ? element("span", { class: "loss" }, `stalled: ${stall}`) : "reading",
  ]);
  fill(byId("sources"), table("Sources", headings, rows));
}

export function showPartitions({ partitions, stalls }) {
  const rows = partitions.map((each, number) => {
    const usual = each ? (isBehind(each) ? "behind" : "settling") : "restoring, or with no owner";
    const state = stalls[number] ? element("span", { class: "loss" }, `stalled: ${stalls[number]}`) : usual;
    const wait = each?.lag ? duration(each.oldest_age_seconds) : ABSENT;
    return [`${number}`, count(each?.lag), wait, each?.worker ?? ABSENT, state];
  });
  fill(byId("partitions"), table("Partitions", ["Partition", "Lag", "Oldest has waited", "Worker", "State"], rows));
}
