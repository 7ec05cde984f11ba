"""Clients, topics, fetching, transactions and the seams with their libraries. It knows nothing of auctions."""
