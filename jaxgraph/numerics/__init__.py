"""Private: linear algebra, proximal maps, the iteration driver and derivatives."""
