"""The seeded benchmarks for VNN-COMP: which instances are drawn, and how their folder is written."""
