"""The bounds as differentiable torch functions, to train through."""
