"""Eigenvalues by shift and invert: the lowest ones, or those nearest a number."""
