"""What the worker and the tools share: deployment settings, the topics, and reading the stored state."""
