"""Correlations from weighted rows with gaps, and their variances."""
