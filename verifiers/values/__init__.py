"""The verifiers for changes of values, in NumPy. docs/value-bound.md has the mathematics."""
