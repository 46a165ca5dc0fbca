"""Adjust and standardise checked data, down to the `Sample` that solvers see."""
