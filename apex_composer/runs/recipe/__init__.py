"""The recipe: its keys, how its files and overrides are read, and its times."""
