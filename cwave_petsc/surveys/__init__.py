"""Many shots, their Jacobian, migration and inversion."""
