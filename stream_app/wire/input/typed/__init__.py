"""Shortcuts past the forgiving reader, for the usual records of a producer. They give what it would, or nothing."""
