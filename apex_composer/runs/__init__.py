"""Recipes, run folders and their checkpoints. Nothing here imports torch."""
