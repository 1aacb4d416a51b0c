"""What the ranks do together: exchanges of arrays, and errors that reach them all."""
