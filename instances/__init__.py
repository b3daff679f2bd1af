"""Where benchmarks come from: datasets, importers, generators and training."""
