"""Adapters to PETSc: its options, its errors, its vectors and its KSP."""
