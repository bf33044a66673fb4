"""The distributed grid: its DMDA, its vectors, halo exchanges and memory checks."""
