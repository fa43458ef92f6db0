"""The `merge` command: find the models' base, merge them, and measure what each `--keep` gives."""
