"""The challenge suite: its models, and its instances with their known answers."""
