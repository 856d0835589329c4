"""Least-squares orders for a whole batch of tensors, without leaving the device."""
