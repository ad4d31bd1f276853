"""Named time series, and the files they are read from and written to."""
