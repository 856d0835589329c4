"""Private: similar rows. Many short slices are each predicted from those that are near it."""
