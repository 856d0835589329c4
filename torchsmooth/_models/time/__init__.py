"""Models of a mode whose ordering is known, such as time."""
