// The terms that sellers have now, which can differ from the file's until their periods end.

import { element, policyName } from "./elements.js";
import { count, plural, shortPercent } from "./text.js";

const LISTED = 3;

export const termsOf = ({ policy, alpha }) =>
  element("span", { class: "terms" }, policyName(policy), `, α\u00a0${shortPercent(alpha)}`);

// The commonest first. While no period is open, the file's default is what the next auction gets.
export const inForce = ({ sellers: { terms }, default_terms }) => (terms.length ? terms : [default_terms]);

export function termsLine(overview) {
  const terms = inForce(overview);
  const sum = (some, name) => some.reduce((total, each) => total + each[name], 0);
  const [others, waiting] = [sum(terms.slice(LISTED), "sellers"), sum(terms, "waiting")];
  const whose = ({ sellers }) => (sellers ? ` for ${plural(sellers, "seller")}` : " by default");
  const wait = [
    ` The file has other terms for ${plural(waiting, "seller")}, which wait for the next period. Its default is `,
    termsOf(overview.default_terms),
    ".",
  ];
  return [
    "In force: ",
    terms.slice(0, LISTED).map((each, index) => [index ? "; " : "", termsOf(each), whose(each)]),
    others ? `; other terms for ${count(others)} more.` : ".",
    waiting > 0 && element("span", { class: "waiting" }, wait),
  ];
}
