"""Sellers' state. Only the engine reads its arrays: others adopt and export a `Book`, and ask a `BookView`."""
