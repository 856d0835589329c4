"""Private: the steps of `denoise`, from choosing the likelihood to blending the families."""
