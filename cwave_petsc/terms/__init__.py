"""What is added to a step: f, g, sources and absorbing layers."""
