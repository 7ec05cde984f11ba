// Asks the worker for the figures every second, and shows the exchange or the seller that the address names.

import { ask, choose, chosen } from "./address.js";
import { byId, fill } from "./elements.js";
import { showExchange } from "./exchange.js";
import { noticesOf, showNotices } from "./health.js";
import { restorePlace } from "./place.js";
import { askAboutSeller, showSeller } from "./seller.js";
import { clockTime } from "./text.js";

const PAUSE_MS = 1000;
const seller = chosen("seller");

let last = null;

async function refresh() {
  const [notices, isFirst] = [[], !last];
  let fresh;
  try {
    fresh = await ask("overview");
  } catch (error) {
    const age = last ? ` These figures are from ${clockTime(last.at)} UTC.` : "";
    return showNotices([["disconnected", `${error.message}${age} Trying again.`]]);
  }
  last = { overview: last ? withGapsFilled(fresh, last.overview) : fresh, at: Date.now() };
  if (seller) await askAboutSeller().catch(({ message }) => notices.push(["partial", `${message} Trying again.`]));
  show();
  showNotices([...notices, ...noticesOf(fresh)]);
  if (isFirst) restorePlace();
}

// What a restoring worker cannot tell stays as it was. If it vanished, so would the reader's place and the search box.
function withGapsFilled(fresh, old) {
  const { is_reading, groups } = fresh.rejections;
  return {
    ...fresh,
    trends: fresh.trends ?? old.trends,
    sellers: fresh.partitions.includes(null) && old.sellers.count > fresh.sellers.count ? old.sellers : fresh.sellers,
    rejections: is_reading && !groups.length ? old.rejections : fresh.rejections,
  };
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
