"""Records of the input topic or of a log, as auctions in columns, orders and rejections."""
