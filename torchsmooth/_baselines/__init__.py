"""Private: the rivals in the paper's tables."""
