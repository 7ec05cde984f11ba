"""Reads back what was settled: from a file, an archive or the topic, and from the workers' stored accounts."""
