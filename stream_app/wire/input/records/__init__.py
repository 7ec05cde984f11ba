"""How any record is opened and its fields and bids are found, and the reader of those that have an auction's own."""
