"""Writing and reading a run's checkpoints."""
