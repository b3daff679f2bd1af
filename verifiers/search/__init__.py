"""The search behind Poly-Jensen's last stage and Exact: priced bounds on one instance, and branch and bound."""
