"""Models in files: one reader in each file here, and `table.py` to list them."""
