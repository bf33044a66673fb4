"""The ways of stepping, one in each file."""
