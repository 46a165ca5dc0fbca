"""Private: constrained ℓ1 minimisation, for MPE and CLIME."""
