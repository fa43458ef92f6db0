"""The stored format of converted data: MDS shards and their manifest."""
