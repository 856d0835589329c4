"""Private: how observations scatter around their means."""
