"""The two challenges: their models, and their instances with the known answers."""
