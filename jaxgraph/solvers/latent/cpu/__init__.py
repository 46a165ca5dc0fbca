"""The methods that only a CPU takes."""
