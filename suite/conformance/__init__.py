"""Tiny instances with enumerated answers, on which `check-verifier` and the tests try a verifier."""
