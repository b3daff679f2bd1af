"""Training, with cross-entropy or robustly, through a differentiable bound that the caller gives."""
