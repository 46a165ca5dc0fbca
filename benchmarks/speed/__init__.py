"""Speed against the fastest peers, at equal accuracy."""
