"""The `sample` command: a model writes batches of its own text, and those become shards."""
