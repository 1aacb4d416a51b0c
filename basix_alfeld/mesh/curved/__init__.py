"""The true boundary of a mesh whose facets only approximate it."""
