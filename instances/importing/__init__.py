"""Takes in a network from elsewhere, by what it computes."""
