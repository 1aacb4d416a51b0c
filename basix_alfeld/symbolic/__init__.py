"""UFL expressions as graphs of scalar operations that NumPy evaluates on batches of cells."""
