"""CASE for a regression: screening, cleaning and their thresholds."""
