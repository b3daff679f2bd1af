"""`pgd`: an attack by projected gradient descent. It shares no code with the attacks of the other verifiers."""
