"""The vocabulary: models, properties and outcomes. It imports nothing else of gcnbench."""
