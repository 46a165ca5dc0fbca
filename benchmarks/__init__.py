"""Speed against peers, and the papers' simulation tables. Results are printed as Markdown."""
