"""Workarounds for torch, and the uses of its private APIs."""
