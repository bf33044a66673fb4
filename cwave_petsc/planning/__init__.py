"""From a problem and the user's choices to a Plan, without PETSc."""
