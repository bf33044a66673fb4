"""Gradients, ranks, memory, and an inversion."""
