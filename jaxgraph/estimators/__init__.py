"""Private: the estimators and their results. Import them from `jaxgraph`."""
