"""What an attacker may change. Each sub-package is one threat; the modules here are what they share."""
