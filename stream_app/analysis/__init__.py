"""Backtests, audits, statements and the payout run."""
