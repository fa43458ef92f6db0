"""Files on a disk, in a bucket or on the web. `storage` is the way to all three, and `atomic` writes local ones."""
