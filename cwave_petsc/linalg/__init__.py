"""The grid, the operators on it, their inverses, and the Krylov solvers."""
