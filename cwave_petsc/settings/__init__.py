"""Our options: their table, their files, and their place in PETSc's database."""
