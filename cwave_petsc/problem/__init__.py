"""The problem as the user states it: mesh, medium, sources and receivers."""
