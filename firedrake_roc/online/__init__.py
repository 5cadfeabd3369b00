"""The online model. Nothing here imports Firedrake, PETSc or MPI."""
