"""The network as a function of its edges, for the kernels."""
