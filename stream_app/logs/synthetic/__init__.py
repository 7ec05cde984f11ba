"""Synthetic markets, and the buyers and rivals that answer floors and offers."""
