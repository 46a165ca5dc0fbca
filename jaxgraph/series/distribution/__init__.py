"""Changes in the joint distribution of the columns of a table."""
