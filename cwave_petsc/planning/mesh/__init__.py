"""The mesh that is computed on: its axes, its stretching, and whether it resolves the waves."""
