// What a person has chosen is kept in the page's address, so that it outlives a reload and can be sent on.

import { element } from "./elements.js";
import { count } from "./text.js";

const PATIENCE_MS = 6000; // longer than a worker waits for another

export const chosen = (name) => new URLSearchParams(location.search).get(name) ?? "";

// Relative, since the page's own address may hold a name and a password.
export function addressWith(changes) {
  const choices = Object.entries({ ...Object.fromEntries(new URLSearchParams(location.search)), ...changes });
  const query = new URLSearchParams(choices.filter(([, value]) => value)).toString();
  return query ? `?${query}` : "./";
}

export const choose = (name, value) =>
  history.replaceState(history.state, "", addressWith({ [name]: value }) + location.hash);

// Without the search, beside which the longest name would make too long an address. Back still returns to it.
export const sellerAddress = (seller) => addressWith({ seller, find: null });
export const sellerLink = (seller) => element("a", { href: sellerAddress(seller) }, element("bdi", {}, seller));

// The first few of `total` sellers, each with what `about` says of it.
export const sellerLinks = (names, total, about = () => null) => [
  names.map((name, index) => [index ? ", " : "", sellerLink(name), about(index)]),
  total > names.length && ` and ${count(total - names.length)} more`,
];

// The answer of one of the worker's private routes. An error's message is for the reader.
export async function ask(route, parameters = {}) {
  // Without the name and the password, which fetch refuses.
  const address = new URL(`private/${route}?${new URLSearchParams(parameters)}`, location.origin + location.pathname);
  const silence = () => Promise.reject(new Error("The worker does not answer."));
  const reply = await fetch(address, { signal: AbortSignal.timeout(PATIENCE_MS) }).catch(silence);
  if (reply.ok) return reply.json().catch(silence);
  if (reply.status === 401) throw new Error("The worker refuses the token; reload the page to log in.");
  const { error } = await reply.json().catch(() => ({}));
  throw new Error(`The worker answers with status ${reply.status}${error ? `: ${error}` : ""}.`);
}
