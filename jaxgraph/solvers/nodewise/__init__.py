"""Private: regressions of each variable on the others, for TIGER, THP and HGSL."""
