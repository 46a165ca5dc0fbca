"""Steps in the mean of a series: CASE, SaRa and the exact programme."""
