"""Private numerical routines on tensors. They use no files, labels, progress bars or NumPy."""
