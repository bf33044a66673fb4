"""The DMDA, its vectors and its exchanges."""
