"""Many shots in one medium: their modelling, their data and their groups of ranks."""
