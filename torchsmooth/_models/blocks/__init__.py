"""Private: the paper's model, a polynomial in each block of the sorted tensor."""
