"""Private: data are read, checked and summarised, in that order."""
