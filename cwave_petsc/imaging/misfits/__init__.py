"""Misfit functions, one in each file. Each returns its value and its adjoint source."""
