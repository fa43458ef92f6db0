"""From checkpoints to model folders and adapters."""
