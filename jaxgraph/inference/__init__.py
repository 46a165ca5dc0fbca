"""Private: tests and intervals for edges and lagged links, and corrections for multiplicity.

A *unit* is what is sampled independently: a subject, or else a row. A row's *score* for a pair is
its influence on the pair's correlation (see `data.correlations.pair_scores`). A *sparse* form keeps
a short list of neighbours for each node, in place of a p × p array.
"""
