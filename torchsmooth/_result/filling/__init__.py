"""Return the user's data with estimates in its gaps, and everything else unchanged."""
