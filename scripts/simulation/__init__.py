"""A seeded simulator: the real engine, codecs and budget, with no broker, under every record, order and fault."""
