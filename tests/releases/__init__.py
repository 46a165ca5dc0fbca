"""What was promised: the interface in the last release's manual, and every release's pickles."""
