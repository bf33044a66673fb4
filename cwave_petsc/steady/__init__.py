"""The steady state: the field at one frequency, by a KSP around the wave solves."""
