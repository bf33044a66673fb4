"""Studies of a problem and its discretization: its modes, and its orders of convergence."""
