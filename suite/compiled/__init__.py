"""Numba code that the harness and the verifiers share: receptive fields and the forward pass."""
