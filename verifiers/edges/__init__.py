"""The built-in verifiers under flips of edges."""
