// Two bidders that ask this script's own server, and the ad units that they bid on.
const BIDDERS = ["mindful", "heedless"];
const AD_UNITS = {
  Top: { banner: { sizes: [[728, 90]] } },
  Side: { banner: { sizes: [[300, 250], [300, 600]] } },
  player: { video: { context: "instream", playerSize: [[640, 480]], mimes: ["video/mp4"] } },
};

for (const code of BIDDERS) {
  pbjs.registerBidAdapter(null, code, {
    code,
    supportedMediaTypes: ["banner", "video"],
    isBidRequestValid: () => true,
    buildRequests: (requests) => ({
      method: "POST",
      url: "/bid",
      data: requests.map((each) => ({
        bidder: code,
        requestId: each.bidId,
        mediaType: Object.keys(each.mediaTypes)[0],
        size: each.sizes.at(-1),
        floor: each.getFloor().floor ?? 0,
      })),
    }),
    interpretResponse: (response) => response.body,
  });
}
pbjs.setConfig({ cache: { allowVastXmlOnly: true } });

// Resolves to each auction's id, with the bid that Prebid.js targeted in each ad unit, and whether it was then shown.
// With `isTricky`, bids are kept for later auctions and count at 80%.
async function runAuctions(count, isTricky) {
  pbjs.setConfig({ useBidCache: isTricky });
  if (isTricky) pbjs.bidderSettings = { standard: { bidCpmAdjustment: (cpm) => cpm * 0.8 } };
  const winners = {};
  let turn = 0;
  for (let number = 0; number < count; number++) {
    const bids = BIDDERS.map((bidder) => ({ bidder }));
    const adUnits = Object.entries(AD_UNITS).map(([code, mediaTypes]) => ({ code, mediaTypes, bids }));
    const { auctionId } = await pbjs.requestBids({ adUnits: structuredClone(adUnits), timeout: 10000 });
    winners[auctionId] = {};
    for (const code of Object.keys(AD_UNITS)) {
      const adId = pbjs.getAdserverTargetingForAdUnitCode(code)?.hb_adid;
      if (!adId) continue;
      const bid = pbjs.getBidResponseByAdId(adId);
      const isShown = ++turn % 4 > 0;
      if (isShown) await show(bid);
      winners[auctionId][code] = [bid.bidderCode, bid.cpm, isShown];
    }
  }
  return winners;
}

function show(bid) {
  const eventType = bid.mediaType === "video" ? "bidWon" : "adRenderSucceeded";
  return new Promise((resolve) => {
    const done = () => (pbjs.offEvent(eventType, done), resolve());
    pbjs.onEvent(eventType, done);
    if (bid.mediaType === "video") pbjs.markWinningBidAsUsed({ adId: bid.adId, events: true });
    else pbjs.renderAd(document.documentElement.appendChild(document.createElement("iframe")).contentDocument, bid.adId);
  });
}
