"""The penalised Gaussian likelihood of a sparse matrix less one of low rank."""
