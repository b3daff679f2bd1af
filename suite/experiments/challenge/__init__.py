"""Making a challenge, and keeping its answers up to date. `cli/challenge.py` has the commands."""
