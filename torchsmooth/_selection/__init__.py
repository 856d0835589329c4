"""Private: hold cells out, score the families on them, and blend."""
