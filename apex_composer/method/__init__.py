"""APEX in plain PyTorch."""
