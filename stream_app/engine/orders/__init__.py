"""What each kind of order does."""
