"""WaveSolver, `solve`, the TS, the watchers, and the state of a run."""
