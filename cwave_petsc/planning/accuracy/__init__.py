"""The analysis of a problem, and the model of the error that a mesh would cause in it."""
