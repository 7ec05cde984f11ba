"""All that reads settlements: the archive, the audit, payouts, invoices and statements."""
