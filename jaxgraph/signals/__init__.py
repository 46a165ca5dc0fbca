"""Private: screening and cleaning for rare, weak signals and for change points."""
