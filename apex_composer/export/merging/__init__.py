"""Adding up the weights of models that share a base, a tensor at a time."""
