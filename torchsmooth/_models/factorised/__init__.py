"""Private: low-rank models."""
