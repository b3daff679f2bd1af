"""Flips of binary features."""
