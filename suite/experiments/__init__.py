"""Work that drives the harness or trains models, and leaves files for the report to read."""
