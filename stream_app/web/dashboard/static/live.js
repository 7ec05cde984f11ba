// Asks the worker for the figures every second, and shows the exchange or the seller that the address names.

import { ask, choose, chosen } from "./address.js";
import { byId, fill } from "./elements.js";
import { showExchange } from "./exchange.js";
import { noticesOf, showNotices } from "./health.js";
import { askAboutSeller, showSeller } from "./seller.js";

const PAUSE_MS = 1000;
const seller = chosen("seller");

let last = null;

async function refresh() {
  const notices = [];
  try {
    last = { overview: await ask("overview"), at: new Date() };
  } catch (error) {
    const age = last ? ` These figures are from ${last.at.toLocaleTimeString()}.` : "";
    return showNotices([["disconnected", `${error.message}${age} Trying again.`]]);
  }
  if (seller) await askAboutSeller().catch(({ message }) => notices.push(["partial", `${message} Trying again.`]));
  show();
  showNotices([...notices, ...noticesOf(last.overview)]);
}

function show() {
  fill(byId("topic"), `${last.overview.topic_prefix}.auctions`);
  byId(seller ? "seller" : "exchange").hidden = false;
  seller ? showSeller() : showExchange(last.overview, last.at);
}

async function keepRefreshing() {
  try {
    if (!document.hidden) await refresh();
  } finally {
    setTimeout(keepRefreshing, PAUSE_MS);
  }
}

for (const menu of document.querySelectorAll("select")) {
  menu.addEventListener("change", () => {
    choose(menu.id, menu.value);
    seller ? refresh() : show();
  });
}
keepRefreshing();
