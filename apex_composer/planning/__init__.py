"""What a recipe needs and whether it can run, worked out without the weights."""
