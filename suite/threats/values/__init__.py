"""Changes of real values: each value that the network reads may move by up to a radius."""
