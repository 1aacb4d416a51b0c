"""The element on one simplex. Needs neither DOLFINx nor MPI."""
