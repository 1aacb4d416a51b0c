"""Essential conditions, and the DOFs that they leave free."""
