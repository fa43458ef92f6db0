"""Measurements of a plain model."""
