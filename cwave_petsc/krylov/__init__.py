"""MatShells, PCs, KSPs, and the choice among them."""
