"""How many nodes keep their label when all of them share one perturbation."""
