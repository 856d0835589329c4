"""Private models of how observations are distributed around their means."""
