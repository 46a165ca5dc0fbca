"""The papers' simulation tables, at full size."""
