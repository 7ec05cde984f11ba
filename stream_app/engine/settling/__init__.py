"""What auctions and impressions do to their sellers, and what a step gathers and may spend meanwhile."""
