"""Text to MDS shards, and shards to batches."""
