"""Private: CASE for a general design."""
