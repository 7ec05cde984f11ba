"""What the books say: payouts, invoices, statements, and why an auction paid what it did."""
