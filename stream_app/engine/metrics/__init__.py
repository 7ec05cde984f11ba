"""Rolling results: each seller's window, and the exchange's."""
