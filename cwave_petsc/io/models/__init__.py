"""Velocity models and other gridded media. Each format has a file, and `table.py` lists them."""
