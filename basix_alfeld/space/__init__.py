"""Bases on the macro cells, and the numbering of a function space's DOFs."""
