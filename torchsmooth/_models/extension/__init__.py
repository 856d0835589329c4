"""Private: denoise slices that a fit has not seen, from the slices that it has."""
