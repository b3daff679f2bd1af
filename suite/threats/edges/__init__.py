"""Flips of edges."""
