"""Sellers' state. Only the engine reads its arrays: others export, adopt and release a `Book`'s sellers."""
