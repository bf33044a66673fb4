"""Sources and receivers as weighted points, and as weights on the nodes of a mesh."""
