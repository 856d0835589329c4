"""Private: what only dates and ordered labels need."""
