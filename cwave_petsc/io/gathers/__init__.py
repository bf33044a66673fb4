"""Observed shot gathers: a reader in each file, a table of them, and `read_gathers`."""
