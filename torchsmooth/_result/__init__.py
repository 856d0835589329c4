"""Private: `Estimate`, and the implementation of its methods."""
