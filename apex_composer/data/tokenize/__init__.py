"""From text and conversations to tokens, and adding tokens to a vocabulary."""
