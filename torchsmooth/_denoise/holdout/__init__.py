"""Private: the shapes of the gaps, and the cells that are held out in them."""
