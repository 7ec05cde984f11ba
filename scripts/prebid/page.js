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

// Resolves to each auction's id, with the bid that Prebid.js would have shown in each ad unit.
async function runAuctions(count) {
  const shown = {};
  for (let number = 0; number < count; number++) {
    const bids = BIDDERS.map((bidder) => ({ bidder }));
    const adUnits = Object.entries(AD_UNITS).map(([code, mediaTypes]) => ({ code, mediaTypes, bids }));
    const { auctionId } = await pbjs.requestBids({ adUnits: structuredClone(adUnits), timeout: 10000 });
    const winners = pbjs.getHighestCpmBids().filter((bid) => bid.auctionId === auctionId);
    shown[auctionId] = Object.fromEntries(winners.map((bid) => [bid.adUnitCode, [bid.bidderCode, bid.cpm]]));
  }
  return shown;
}
