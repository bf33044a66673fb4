"""What is added to a step: f, g, sources, absorbing layers, density and losses."""
