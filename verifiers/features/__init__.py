"""The bounds, attacks and branching for flips of features, beside their plain reference."""
