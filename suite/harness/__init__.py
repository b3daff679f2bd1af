"""Runs verifiers, checks what they claim, and stores the results."""
