"""The explicit path's time loop, which `tracing` turns into machine code."""
