"""Linear algebra, proximal maps, the iteration driver and derivatives."""
