"""Private: edge statistics, their tests, and corrections for multiplicity."""
