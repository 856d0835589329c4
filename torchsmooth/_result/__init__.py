"""Private: `Estimate`, and what it can do."""
