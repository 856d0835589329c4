"""Private: the one boundary that checks input and turns it into a source of sums."""
