"""PETSc and SLEPc on a system: time steps and eigenvalues. No epidemiology."""
