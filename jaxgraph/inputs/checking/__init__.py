"""Refuse data that cannot be fitted, and warn of data that may mislead."""
