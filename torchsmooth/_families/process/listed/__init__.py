"""Private: the Gaussian process on a list of cells, at a cost that follows their number."""
