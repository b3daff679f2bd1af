"""Poly-Jensen's last stage, and Exact's branch and bound: one open instance at a time."""
