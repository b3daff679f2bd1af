"""Robust training through a differentiable bound."""
