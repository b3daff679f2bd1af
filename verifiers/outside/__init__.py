"""Adapters to solvers that run as programs of their own."""
