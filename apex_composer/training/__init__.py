"""Training a recipe with a Composer Trainer, and writing and reading its checkpoints."""
