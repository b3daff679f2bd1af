"""Tooling for Numba: compiling kernels, caching them, and running them on threads. It knows nothing of networks."""
