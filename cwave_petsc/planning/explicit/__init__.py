"""The plan for the explicit path: mesh, stencil, PML, active region and time levels."""
