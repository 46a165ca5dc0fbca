"""Baselines, noise and lags of series, and changes in a table."""
