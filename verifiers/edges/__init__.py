"""The verifiers for flips of edges. docs/edge-bound.md has the mathematics, and `reference.py` states it in NumPy.

The kernels work on the scaled network of `threats/edges`, and share one `EdgeSpace`. In the order of one bound:
`subproblem`, `half_edges`, `boxes`, `coefficients`, `costs`, `lagrangian`, `bounding` and `reduced_costs`.
"""
