"""The split mesh, its parent and its ancestors."""
