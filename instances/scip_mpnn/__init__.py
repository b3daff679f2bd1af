"""The graph classifiers of SCIP-MPNN (Hojny, Zhang, Campos and Misener, ICML 2024), with their graphs and instances."""
