"""Private: penalised Gaussian likelihoods, for the graphical lassos and MatrixGraphs."""
