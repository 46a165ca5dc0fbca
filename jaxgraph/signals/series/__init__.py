"""Private: changes in the mean of a series."""
