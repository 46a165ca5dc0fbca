"""Private: path search, criteria and folds. They take a function, and know no estimator."""
