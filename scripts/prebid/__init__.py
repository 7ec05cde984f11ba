"""The round trip through the real Prebid.js: a floors file out, and its auctions back."""
