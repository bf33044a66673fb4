"""Compiled loops: flat arrays in and out, x running fastest."""
