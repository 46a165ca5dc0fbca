"""What the rest stands on: types, the choice of method by device, numerics and the launcher."""
