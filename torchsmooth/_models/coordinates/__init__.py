"""Private: smooth models with several learned coordinates per index."""
