"""Least-squares orderings for a whole batch of tensors, without leaving the device."""
