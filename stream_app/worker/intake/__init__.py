"""Reads the sources' topics, and writes their records to the input in the order of their event times, exactly once."""
