"""Private: the families that `denoise` blends, a file or a folder each."""
