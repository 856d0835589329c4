"""Private: the calibration of intervals and draws."""
