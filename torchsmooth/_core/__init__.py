"""Private: numerics. Tensors in, tensors out; no files, labels, progress bars or NumPy."""
