"""UFL expressions as graphs of scalar operations, and the machine in C that evaluates them."""
