"""Private: the families of models."""
