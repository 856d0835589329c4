"""Private: how the blocks and the degree are chosen, which the paper leaves to cross-validation."""
