"""Extending a BPE vocabulary: the text to learn from, the new merges, and the model's new rows."""
