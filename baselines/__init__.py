"""The verifiers that the paper compares with, and its published figures."""
