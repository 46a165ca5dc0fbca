"""Private: what a fit returns, with its tests and its tables."""
