"""What an operator does to the topics, beside the workers."""
