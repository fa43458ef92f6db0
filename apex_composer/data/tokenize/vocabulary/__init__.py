"""Extending a BPE vocabulary: the text to learn from, the new merges, special tokens, and the model's new rows."""
