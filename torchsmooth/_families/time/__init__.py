"""Private: time series. Trends, cycles and lags along an ordered mode."""
