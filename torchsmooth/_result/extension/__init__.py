"""Private: new slices, from what a fit has learned."""
