"""From a table to a sample: reading, checking and summarising."""
