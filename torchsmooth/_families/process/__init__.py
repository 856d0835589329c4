"""Private: the Gaussian process, with several learned coordinates per index."""
