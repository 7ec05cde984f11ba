"""The paper's way of learning: reserves and μ from a history that holds every bid."""
