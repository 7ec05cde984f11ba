"""Learned offers: the chance that an offer is shown, and the take that earns most under the bank's μ."""
