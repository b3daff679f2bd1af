"""Graphs from the files that people have."""
