"""Integrals, point values and interpolants of UFL expressions."""
