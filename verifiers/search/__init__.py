"""The search that every threat shares: rivals in turns, the clock, near-ties, and enumerating what is small."""
