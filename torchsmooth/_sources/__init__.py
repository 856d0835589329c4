"""Private: weighted sums over a tensor's cells, wherever they live."""
