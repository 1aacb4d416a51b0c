"""The levels and the smoother that PETSc's multigrid runs on."""
