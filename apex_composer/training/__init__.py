"""From a recipe to a Composer Trainer, and from its checkpoints to a plain model."""
