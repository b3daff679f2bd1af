"""Poly, Poly-Jensen, Exact, the adapters to outside solvers, and the collective certificate."""
