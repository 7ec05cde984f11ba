"""Training sellers, and publishing their models."""
