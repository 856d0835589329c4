"""Private: the noise levels, tails and outliers, and how they are learned."""
