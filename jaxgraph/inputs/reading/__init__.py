"""Sort what the user passed into groups of numbers, with their labels."""
