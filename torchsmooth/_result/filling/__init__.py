"""Give the user's own data back, with estimates in its gaps and all else as it was."""
