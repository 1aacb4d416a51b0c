"""Newton's method, with and without bounds."""
