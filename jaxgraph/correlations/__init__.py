"""Correlations of rows that have gaps, or that are ranks or ordered answers."""
