"""The computational mesh: its axes, its stretching, and whether it resolves the waves."""
