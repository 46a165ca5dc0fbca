"""Independent answers, in float64 NumPy or CVXPY. Nothing here imports jaxgraph or JAX."""
